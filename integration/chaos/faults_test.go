package chaos

import (
	"fmt"
	"slices"
	"time"

	"github.com/dfs/dfs/integration/chaos/internal/history"
	"github.com/dfs/dfs/integration/internal/rig"
)

// A fault is a way to harm a machine until the storm ends.
type fault struct {
	name  string
	begin func(*run, *machine)
}

var faults = []fault{
	{"kill", (*run).kill},
	{"kill", (*run).kill},
	{"freeze", (*run).freeze},
	{"isolate", func(r *run, m *machine) { r.partition(m, r.peers(m), true, true) }},
	{"split", func(r *run, m *machine) { r.partition(m, r.somePeers(m), true, true) }},
	{"one-way", func(r *run, m *machine) {
		outward := r.random.IntN(2) == 0
		r.partition(m, r.somePeers(m), outward, !outward)
	}},
}

// storm harms up to three machines for a while, and then repairs all of it.
func (r *run) storm() {
	var victims []*machine
	for range []int{1, 1, 2, 2, 3}[r.random.IntN(5)] {
		m, f := r.pickMachine(), pick(r, faults)
		if slices.Contains(victims, m) {
			continue
		}
		// Only a server that is not troubled otherwise has to stop cleanly.
		if len(victims) == 0 && slices.Contains(r.servers, m) && r.random.IntN(8) == 0 {
			f = fault{"stop", func(_ *run, m *machine) { m.Stop() }}
		}
		victims = append(victims, m)
		r.count(f.name, m)
		f.begin(r, m)
		r.pause(0, 500*time.Millisecond)
	}
	// Short faults test retries. Longer ones outlast a node's lease, and then a client's.
	longest := pick(r, []time.Duration{time.Second, time.Second, 3 * time.Second, 8 * time.Second, 20 * time.Second})
	longest = min(longest, time.Second+r.duration/8) // or one storm could be the whole run
	r.pause(longest/2, longest)
	r.repair()
}

// pause lets the load run for a random time, but not past the end of the run.
func (r *run) pause(least, most time.Duration) {
	d := least + time.Duration(r.random.Int64N(int64(most-least)))
	time.Sleep(min(d, r.remaining()))
}

func pick[E any](r *run, from []E) E { return from[r.random.IntN(len(from))] }

func (r *run) machines() []*machine {
	all := slices.Clone(r.servers)
	for _, c := range r.clients {
		all = append(all, c.machine)
	}
	return all
}

// pickMachine chooses a role first, so that a rare one has its share of faults.
func (r *run) pickMachine() *machine {
	roles := []role{storageRole, storageRole, mountRole, headRole}
	if rig.OnFoundationDB() {
		roles = []role{storageRole, mountRole, metaRole, mgmtdRole}
	}
	if r.database != nil && r.random.IntN(10) == 0 {
		return r.database
	}
	chosen := pick(r, roles)
	return pick(r, slices.DeleteFunc(r.machines(), func(m *machine) bool { return m.role != chosen }))
}

func (r *run) clientOn(m *machine) *client {
	for _, c := range r.clients {
		if c.machine == m {
			return c
		}
	}
	return nil
}

func (r *run) kill(m *machine) {
	if c := r.clientOn(m); c != nil {
		r.crash(c)
	} else {
		m.Kill()
	}
}

func (r *run) freeze(m *machine) {
	if c := r.clientOn(m); c != nil {
		c.expose()
	}
	m.Freeze()
	r.frozen = append(r.frozen, m)
}

// peers returns the machines that m might talk to.
func (r *run) peers(m *machine) []*machine {
	peers := rig.Without(r.machines(), []*machine{m})
	if m.role == metaRole || m.role == mgmtdRole {
		peers = append(peers, r.database)
	}
	return peers
}

func (r *run) somePeers(m *machine) []*machine {
	peers := r.peers(m)
	r.random.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	return peers[:1+r.random.IntN(len(peers))]
}

func (r *run) partition(m *machine, peers []*machine, outward, inward bool) {
	var links []link
	var names []string
	for _, peer := range peers {
		if outward {
			links = append(links, link{m.addr, peer.addr})
		}
		if inward {
			links = append(links, link{peer.addr, m.addr})
		}
		if c := r.clientOn(m); c != nil && peer.grantsLeases() {
			c.expose()
		}
		if c := r.clientOn(peer); c != nil && m.grantsLeases() {
			c.expose()
		}
		names = append(names, peer.name)
	}
	r.note("  from %v, outward %t, inward %t", names, outward, inward)
	r.net.cut(links)
}

// repair ends every fault. Mounts come last, since they do not start without servers.
func (r *run) repair() {
	r.note("repair")
	r.net.heal()
	for _, m := range r.frozen {
		m.Thaw()
	}
	r.frozen = nil
	r.start()
	for _, c := range r.clients {
		if !c.Running() {
			c.exposed = nil
			c.Start()
			r.startLoad(c)
		}
	}
}

// rest waits until the load moves again. Chains may still be catching up.
func (r *run) rest() {
	start := time.Now()
	r.awaitProgress()
	r.longestRecovery = max(r.longestRecovery, time.Since(start))
	for _, c := range r.clients {
		c.recovered()
	}
	r.note("the load goes on")
	r.usage.sample(r.t, r.machines())
}

// reshape starts a join or a drain, which the next storms then hit.
func (r *run) reshape() {
	r.finishDrain()
	if nodes := r.nodes(); len(nodes) > replicas+r.random.IntN(2) {
		node := pick(r, nodes)
		r.count("drain", node)
		r.drain(node)
	} else {
		r.count("join", r.addNode())
		r.start()
	}
}

func (r *run) count(fault string, m *machine) {
	r.note("%s %s", fault, m.name)
	r.faults[fault+" "+string(m.role)]++
}

// note adds a line to the log of faults, with the time as the logs and as the history give it.
func (r *run) note(format string, args ...any) {
	_, err := fmt.Fprintf(r.log, "%s %v %s\n", time.Now().Format("15:04:05.000"), history.Now(), fmt.Sprintf(format, args...))
	ok(r.t, err)
}
