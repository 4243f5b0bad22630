package rig

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Namespaced reports whether this process has a network of its own, where it
// may filter packets. Only root gets one.
func Namespaced() bool {
	own, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		return false
	}
	parents, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/net", os.Getppid()))
	return err == nil && own != parents
}

// RaiseLoopback brings up the only interface of a new network namespace.
func RaiseLoopback() error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket) //nolint:errcheck // Nothing was sent.
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK | unix.IFF_RUNNING)
	return unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request)
}

// group is the group id that p runs under, by which the filter knows its sockets.
func (p *Process) group() uint32 { return uint32(40000 + p.id) }

// CutOff drops every packet that p sends, so that it runs on but is never
// heard. It needs [Namespaced] and the nft command.
func (p *Process) CutOff() {
	p.rig.t.Helper()
	// Packets vanish on arrival: a drop on the way out is reported to the sender.
	p.rig.Filter(fmt.Sprintf(`table inet cut%[1]d {
		chain out { type filter hook output priority 0; meta skgid %[1]d meta mark set %[1]d; }
		chain in { type filter hook input priority 0; meta mark %[1]d drop; }
	}`, p.group()))
}

// Reconnect undoes CutOff.
func (p *Process) Reconnect() {
	p.rig.t.Helper()
	p.rig.Filter(fmt.Sprintf("delete table inet cut%d", p.group()))
}

// Filter runs nft commands in the Rig's namespace.
func (r *Rig) Filter(rules string) {
	r.t.Helper()
	if !Namespaced() {
		r.t.Fatalf("packets are filtered only in a network namespace of the test's own")
	}
	cmd := Command("nft", "-f", "-")
	cmd.Stdin = strings.NewReader(rules + "\n")
	r.Output(cmd)
}
