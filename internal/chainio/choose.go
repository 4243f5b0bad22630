package chainio

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
)

const (
	// diskRead is what a replica is taken to need beyond its pace, if it may not have
	// the chunk in memory. It errs high, since that read also fills a second cache.
	diskRead = 16 * time.Millisecond

	// usualPace stands in where no replica has answered lately.
	usualPace = time.Millisecond

	// paceLife is how long a node's pace counts, so that a slow one is tried again.
	paceLife = 2 * time.Second

	// suspicionLife is how long a node that did not answer is asked last.
	suspicionLife = 10 * time.Second
)

// A replica is a target that could serve a read.
type replica struct {
	routing.Target
	busy int // our requests that its node has in hand

	// timed marks the reads of large files. Those of small ones differ too much in
	// size to tell a pace, and go by busy alone.
	timed bool
	cold  bool // it is not the chunk's home

	wait time.Duration // the estimate
}

// A chooser estimates which replica will answer first. It sees only our own
// requests, but other clients' show in how long those take.
type chooser struct {
	mu    sync.Mutex
	nodes map[dfs.NodeID]record
}

// A record is how a node has answered lately.
type record struct {
	pace    time.Duration // for each request in hand
	pacedAt time.Time

	// A suspicion lasts until the routing changes, since that may be the node's return.
	suspectIn dfs.RoutingNumber
	suspectAt time.Time
}

func newChooser() *chooser { return &chooser{nodes: map[dfs.NodeID]record{}} }

func (r record) paced(now time.Time) bool { return now.Sub(r.pacedAt) < paceLife }

// order puts the best replica first, and keeps the order of equals.
func (c *chooser) order(replicas []replica, in dfs.RoutingNumber, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var fastest time.Duration
	for _, r := range replicas {
		if node := c.nodes[r.Node]; node.paced(now) && (fastest == 0 || node.pace < fastest) {
			fastest = node.pace
		}
	}
	for i := range replicas {
		r := &replicas[i]
		node, pace := c.nodes[r.Node], cmp.Or(fastest, usualPace)
		if r.timed && node.paced(now) {
			pace = node.pace
		}
		if r.wait = time.Duration(r.busy+1) * pace; r.cold {
			r.wait += diskRead
		}
		if node.suspectIn == in && now.Sub(node.suspectAt) < suspicionLife {
			r.wait += time.Hour
		}
	}
	slices.SortStableFunc(replicas, func(a, b replica) int { return cmp.Compare(a.wait, b.wait) })
}

// answered notes a read that has succeeded.
func (c *chooser) answered(r replica, began, now time.Time) {
	if !r.timed {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	node, pace := c.nodes[r.Node], now.Sub(began)/time.Duration(r.busy+1)
	if node.paced(now) {
		pace = (3*node.pace + pace) / 4
	}
	node.pace, node.pacedAt = pace, now
	c.nodes[r.Node] = node
}

// suspect notes that a node did not answer.
func (c *chooser) suspect(id dfs.NodeID, in dfs.RoutingNumber, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	node := c.nodes[id]
	node.suspectIn, node.suspectAt = in, now
	c.nodes[id] = node
}
