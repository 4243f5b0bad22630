package chaos

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dfs/dfs/integration/internal/rig"
)

// A network joins namespaces by routing between them in the test's own, which
// has no link to anything else.
type network struct {
	rig   *rig.Rig
	dir   string
	hosts int
}

// hubAddr is an address of the test's own namespace that every host can reach.
const hubAddr = "10.0.0.1"

// A host is a network namespace with one address.
type host struct {
	addr      string
	namespace string // a file that keeps it alive
}

// A link is one direction between two addresses.
type link struct{ from, to string }

func newNetwork(t *testing.T, r *rig.Rig) *network {
	n := &network{rig: r, dir: r.Mkdir("net")}
	ok(t, os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0))
	r.Run("ip", "address", "add", hubAddr+"/32", "dev", "lo")
	n.feed(`table ip faults {
		set cut { type ipv4_addr . ipv4_addr; }
		chain arriving { type filter hook prerouting priority 0; ip saddr . ip daddr @cut drop; }
		chain leaving { type filter hook postrouting priority 0; ip saddr . ip daddr @cut drop; }
	}`, "nft", "-f", "-")
	return n
}

func (n *network) feed(input string, argv ...string) {
	cmd := rig.Command(argv[0], argv[1:]...)
	cmd.Stdin = strings.NewReader(input + "\n")
	n.rig.Output(cmd)
}

func (n *network) addHost(t *testing.T) host {
	n.hosts++
	device, subnet := fmt.Sprint("host", n.hosts), fmt.Sprintf("10.%d.%d", n.hosts>>8, n.hosts&0xff)
	h := host{addr: subnet + ".2", namespace: filepath.Join(n.dir, device)}
	ok(t, os.WriteFile(h.namespace, nil, 0o600))
	n.rig.Run("unshare", "--net="+h.namespace, "true")
	n.feed(fmt.Sprintf(`link add name %[1]s type veth peer name eth0 netns %[3]s
		address add %[2]s.1/24 dev %[1]s
		link set dev %[1]s up`, device, subnet, h.namespace), "ip", "-batch", "-")
	n.feed(fmt.Sprintf(`link set dev lo up
		address add %[1]s.2/24 dev eth0
		link set dev eth0 up
		route add 10.0.0.0/8 via %[1]s.1`, subnet), h.command("ip", "-batch", "-")...)
	return h
}

// command returns a command line that becomes argv on h.
func (h host) command(argv ...string) []string {
	return append([]string{"nsenter", "--net=" + h.namespace}, argv...)
}

// cut drops every packet on the links, without a word to its sender.
func (n *network) cut(links []link) {
	var rules strings.Builder
	for _, l := range links {
		fmt.Fprintf(&rules, "add element ip faults cut { %s . %s }\n", l.from, l.to)
	}
	n.feed(rules.String(), "nft", "-f", "-")
}

func (n *network) heal() { n.feed("flush set ip faults cut", "nft", "-f", "-") }
