package chaos

import (
	"fmt"
	"strings"

	"github.com/dfs/dfs/integration/internal/rig"
)

// A network cuts links between machines, in the Rig's namespace that routes between them.
type network struct {
	rig *rig.Rig
}

// A link is one direction between two addresses.
type link struct{ from, to string }

func newNetwork(r *rig.Rig) *network {
	r.Filter(`table ip faults {
		set cut { type ipv4_addr . ipv4_addr; }
		chain arriving { type filter hook prerouting priority 0; ip saddr . ip daddr @cut drop; }
		chain leaving { type filter hook postrouting priority 0; ip saddr . ip daddr @cut drop; }
	}`)
	return &network{r}
}

// cut drops every packet on the links, without a word to its sender.
func (n *network) cut(links []link) {
	var rules strings.Builder
	for _, l := range links {
		fmt.Fprintf(&rules, "add element ip faults cut { %s . %s }\n", l.from, l.to)
	}
	n.rig.Filter(rules.String())
}

func (n *network) heal() { n.rig.Filter("flush set ip faults cut") }
