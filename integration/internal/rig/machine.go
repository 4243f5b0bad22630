package rig

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// hubAddr is an address of the Rig's own namespace that every Machine can reach.
const hubAddr = "10.0.0.1"

// A Machine is a network namespace with one link, eth0, to the Rig's own, which
// routes between machines and nowhere else. The zero Machine is the Rig's own.
type Machine struct {
	Addr string

	rig       *Rig
	namespace string // a file that keeps it alive
	device    string // the Rig's end of the link
	gateway   string // the address of that end
}

// NoMachines says why machines cannot be made here, or nothing if they can.
func NoMachines() string {
	if !Namespaced() {
		return "network namespaces need root"
	}
	for _, program := range []string{"ip", "tc", "nsenter", "unshare"} {
		if _, err := exec.LookPath(program); err != nil {
			return program + " is not on PATH"
		}
	}
	return ""
}

// Machine makes a machine on a link as fast as loopback. It can reach only the
// services that start after the Rig's first machine was made.
func (r *Rig) Machine() Machine {
	r.t.Helper()
	m := r.unlinkedMachine()
	r.Run("ip", "link", "add", "name", m.device, "type", "veth", "peer", "name", "eth0", "netns", m.namespace)
	m.raiseLink()
	return m
}

// OpenHub makes the services that start from now on reachable from machines.
func (r *Rig) OpenHub() {
	r.t.Helper()
	if why := NoMachines(); why != "" {
		r.t.Fatalf("%s", why)
	}
	if r.Host != hubAddr {
		r.check(os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0))
		r.Run("ip", "address", "add", hubAddr+"/32", "dev", "lo")
		r.Host = hubAddr
	}
}

func (r *Rig) unlinkedMachine() Machine {
	r.t.Helper()
	r.OpenHub()
	id := r.next()
	device, subnet := fmt.Sprint("machine", id), fmt.Sprintf("10.%d.%d", id>>8, id&0xff)
	m := Machine{Addr: subnet + ".2", rig: r, namespace: filepath.Join(r.Dir, device), device: device, gateway: subnet + ".1"}
	r.check(os.WriteFile(m.namespace, nil, 0o600))
	r.Run("unshare", "--net="+m.namespace, "true")
	return m
}

func (m Machine) raiseLink() {
	m.rig.t.Helper()
	batch := func(on Machine, lines ...string) {
		argv := on.Command("ip", "-batch", "-")
		cmd := Command(argv[0], argv[1:]...)
		cmd.Stdin = strings.NewReader(strings.Join(lines, "\n") + "\n")
		m.rig.Output(cmd)
	}
	batch(Machine{}, "address add "+m.gateway+"/24 dev "+m.device, "link set dev "+m.device+" up")
	batch(m, "link set dev lo up", "address add "+m.Addr+"/24 dev eth0", "link set dev eth0 up", "route add 10.0.0.0/8 via "+m.gateway)
}

// Command returns a command line that becomes argv on m.
func (m Machine) Command(argv ...string) []string {
	if m.namespace == "" {
		return argv
	}
	return append([]string{"nsenter", "--net=" + m.namespace}, argv...)
}

// LimitSending caps what m sends.
func (m Machine) LimitSending(megabits int) {
	m.rig.t.Helper()
	argv := m.Command("tc", "qdisc", "replace", "dev", "eth0", "root", "tbf", "rate", fmt.Sprint(megabits, "mbit"), "burst", "128k", "latency", "100ms")
	m.rig.Run(argv[0], argv[1:]...)
}

// Connect returns both ends of a TCP connection from m to the Rig's namespace.
func (m Machine) Connect() (there, here net.Conn) {
	m.rig.t.Helper()
	listener, err := net.Listen("tcp", hubAddr+":0")
	m.rig.check(err)
	defer listener.Close()
	m.rig.check(m.inside(func() (err error) {
		there, err = net.DialTimeout("tcp", listener.Addr().String(), Patience)
		return err
	}))
	here, err = listener.Accept()
	m.rig.check(err)
	return there, here
}

// inside runs work with this thread in m's namespace. The thread goes back rather
// than end, which would kill the processes that it has started.
func (m Machine) inside(work func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return err
	}
	defer home.Close()
	away, err := os.Open(m.namespace)
	if err != nil {
		return err
	}
	defer away.Close()
	if err := unix.Setns(int(away.Fd()), unix.CLONE_NEWNET); err != nil {
		return err
	}
	return errors.Join(work(), unix.Setns(int(home.Fd()), unix.CLONE_NEWNET))
}
