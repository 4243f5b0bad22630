package chainio

import (
	"testing"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
)

func TestChoiceOfReplica(t *testing.T) {
	const home, second, third, ms = 0, 1, 2, time.Millisecond
	type each = [3]time.Duration
	for name, c := range map[string]struct {
		took       each // the last read of each node; zero if there was none
		ago        time.Duration
		busy       [3]int
		small      bool
		silentHome bool
		want       dfs.NodeID
	}{
		"home, while nothing is known":          {busy: [3]int{8, 0, 0}, want: home},
		"home, while it keeps up":               {took: each{ms, ms, ms}, busy: [3]int{8, 0, 0}, want: home},
		"home, while all are slow and idle":     {took: each{40 * ms, 40 * ms, 40 * ms}, want: home},
		"the least busy, behind slow links":     {took: each{40 * ms, 40 * ms, 40 * ms}, busy: [3]int{1, 1, 0}, want: third},
		"an untried one, behind slow links":     {took: each{40 * ms, 0, 40 * ms}, busy: [3]int{1, 0, 1}, want: second},
		"another, while others keep home busy":  {took: each{90 * ms, 30 * ms, 20 * ms}, want: third},
		"home again, once that is old":          {took: each{90 * ms, 30 * ms, 20 * ms}, ago: paceLife, want: home},
		"the least busy, for a small file":      {took: each{ms, 90 * ms, ms}, busy: [3]int{1, 0, 1}, small: true, want: second},
		"another, after home has not answered":  {silentHome: true, busy: [3]int{0, 99, 98}, want: third},
		"home again, once that silence is past": {silentHome: true, ago: suspicionLife, want: home},
	} {
		chooser, then := newChooser(), time.Now()
		var replicas []replica
		for node, took := range c.took {
			target := routing.Target{Node: dfs.NodeID(node)}
			if took > 0 {
				chooser.answered(replica{Target: target, timed: true}, then.Add(-took), then)
			}
			replicas = append(replicas, replica{Target: target, busy: c.busy[node], timed: !c.small, cold: !c.small && node != home})
		}
		if c.silentHome {
			chooser.suspect(home, 1, then)
		}
		if chooser.order(replicas, 1, then.Add(c.ago)); replicas[0].Node != c.want {
			t.Errorf("%s: the order is %+v", name, replicas)
		}
	}
}
