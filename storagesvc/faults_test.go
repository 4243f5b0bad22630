package storagesvc_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dfs/dfs/internal/chainio"
	"github.com/dfs/dfs/internal/chunk"
	"github.com/dfs/dfs/internal/datawire"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/faultfs"
	"github.com/dfs/dfs/internal/routing"
)

// shortTimeout is how soon mgmtd notices a fault. On a busy machine it also sees
// faults that are none, which must cost only a pause.
const shortTimeout = 1500 * time.Millisecond

func fragile(n *node) { n.process, n.proxied = true, true }
func proxied(n *node) { n.proxied = true }

// A load changes and checks some files until it is stopped.
type load struct {
	c       *cluster
	files   []*file
	steps   []atomic.Int64
	stopped atomic.Bool
	workers sync.WaitGroup
}

func startLoad(c *cluster, rng *rand.Rand, chains ...dfs.ChainID) *load {
	l := &load{c: c, steps: make([]atomic.Int64, len(chains))}
	for i, chain := range chains {
		f, rng := newFile(chain, i+1, 128*kib<<(i%2*2), 3), rand.New(rand.NewPCG(rng.Uint64(), 0))
		l.files = append(l.files, f)
		l.workers.Go(func() {
			for !l.stopped.Load() {
				if err := f.step(c, rng); err != nil {
					c.t.Error(err)
					l.stopped.Store(true)
				}
				l.steps[i].Add(1)
			}
		})
	}
	c.t.Cleanup(func() {
		l.stopped.Store(true)
		c.Close()
		l.workers.Wait()
	})
	return l
}

// advance waits for every worker to get some way.
func (l *load) advance(steps int64) {
	l.c.t.Helper()
	for i := range l.steps {
		goal := l.steps[i].Load() + steps
		eventually(l.c.t, "the load goes on", func() bool { return l.steps[i].Load() >= goal || l.stopped.Load() })
	}
	if l.stopped.Load() {
		l.c.t.FailNow()
	}
}

func (l *load) finish() {
	l.c.t.Helper()
	l.stopped.Store(true)
	l.workers.Wait()
	for _, f := range l.files {
		f.verify(l.c)
	}
	l.c.identical()
}

type fault struct {
	name       string
	begin, end func(*node)
}

var faults = []fault{
	{"kill", (*node).kill, (*node).start},
	{"freeze", (*node).freeze, (*node).thaw},
	{"cut off", (*node).isolate, (*node).thaw},
}

var places = []string{"head", "middle", "tail"}

func TestFaultAtEachPlaceIsOnlyAPause(t *testing.T) {
	t.Parallel()
	c, rng := newCluster(t, options{nodeTimeout: shortTimeout, setup: fragile}), seeded(t)
	l := startLoad(c, rng, 1, 1)
	turn := rng.IntN(len(faults))
	for place := range places {
		for i, f := range faults {
			if !long() && i != (place+turn)%len(faults) {
				continue
			}
			t.Logf("%s the %s", f.name, places[place])
			victim := c.path(1)[place]
			f.begin(victim)
			victim.awaitDown()
			l.advance(20)
			f.end(victim)
			c.awaitHealthy()
		}
	}
	l.finish()
}

func TestRandomFaults(t *testing.T) {
	t.Parallel()
	c, rng := newCluster(t, options{nodes: 4, nodeTimeout: shortTimeout, setup: fragile}), seeded(t)
	l := startLoad(c, rng, 1, 1, 2, 3)
	kinds := append([]fault{
		{"stop", (*node).stop, (*node).start},
		{"sever", func(n *node) { n.data.sever() }, func(n *node) { n.data.sever() }},
		{"block the data port of", func(n *node) { n.data.hold(true) }, (*node).thaw},
	}, faults...)
	rounds := 3
	if long() {
		rounds = 60
	}
	for range rounds {
		var ends []func()
		for _, i := range rng.Perm(len(c.nodes))[:1+rng.IntN(1+rng.IntN(len(c.nodes)))] {
			f := kinds[rng.IntN(len(kinds))]
			t.Logf("%s node %d", f.name, i)
			f.begin(c.nodes[i])
			ends = append(ends, func() { f.end(c.nodes[i]) })
		}
		// The lengths of faults are part of the input: some end before mgmtd notices.
		for _, end := range ends {
			time.Sleep(time.Duration(rng.Int64N(int64(3*shortTimeout/2))) / time.Duration(len(ends)))
			end()
		}
		l.advance(rng.Int64N(30))
	}
	l.finish()
}

func TestBrokenLinkIsRoutedAround(t *testing.T) {
	if !long() {
		t.Skip("waits out mgmtd's ban of a node; set DFS_TEST_LONG=1")
	}
	t.Parallel()
	c := newCluster(t, options{nodeTimeout: shortTimeout, setup: proxied})
	c.write(1, chunkOf(1, 0), 0, noise(100))
	tail, data := c.path(1)[2], noise(100)
	before := c.watcher.Current().Chain(1).Version
	tail.data.hold(true) // mgmtd still hears from it
	c.write(1, chunkOf(1, 0), 0, data)
	// The head may have heard of that before we have.
	c.await("the chain has changed", func(s *routing.Snapshot) bool { return s.Chain(1).Version > before })
	tail.thaw()
	c.identical(1)
	c.expect(1, chunkOf(1, 0), 0, data)
}

func TestReadMovesOnBeforeMgmtdNotices(t *testing.T) {
	t.Parallel()
	c := newCluster(t, options{nodeTimeout: time.Minute, setup: proxied})
	data := noise(100 * kib)
	c.write(1, chunkOf(1, 0), 0, data)
	before := c.watcher.Current().Chain(1).Version
	for _, n := range c.nodes[:2] {
		n.data.hold(true)
	}
	c.expect(1, chunkOf(1, 0), 0, data)
	if after := c.watcher.Current().Chain(1).Version; after != before {
		t.Errorf("the reads waited for version %d of the chain", after)
	}
}

func TestErrorNamesTheTargets(t *testing.T) {
	t.Parallel()
	c := newCluster(t, options{})
	for _, n := range c.nodes {
		n.stop()
		n.awaitDown()
	}
	ctx, cancel := context.WithTimeout(c.ctx, 20*time.Millisecond)
	defer cancel()
	_, err := c.Write(ctx, c.request(1, chunkOf(1, 0), 0, noise(1)))
	for _, n := range c.nodes {
		if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), n.addr) {
			t.Errorf("the error does not name %s: %v", n.addr, err)
		}
	}
}

func TestCutOffNodeStopsServingFirst(t *testing.T) {
	t.Parallel()
	c := newCluster(t, options{nodeTimeout: shortTimeout, setup: proxied})
	c.write(1, chunkOf(1, 0), 0, noise(100))
	lost := c.path(1)[2]
	conn, stale := c.dial(lost, 1)
	lost.control.hold(true)
	lost.awaitDown()
	err := conn.Call(&datawire.Read{Route: stale, Chunk: chunkOf(1, 0), Range: chunk.Range{End: 1}}, &datawire.Pages{})
	if !datawire.IsFailure(err) {
		t.Errorf("a node that is out of its chain answered a read with %v", err)
	}
}

func TestRestartedNodeGetsOnlyWhatChanged(t *testing.T) {
	t.Parallel()
	c := newCluster(t, options{nodeTimeout: time.Minute})
	count := datawire.MaxInfos + 100
	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			for i := w; i < count; i += 4 {
				if _, err := c.Write(c.ctx, c.request(1, chunkOf(i+1, 0), 0, noise(10))); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	away := c.path(1)[0]
	away.stop()
	changed := noise(10)
	for _, inode := range []int{5, count, count + 1} {
		c.write(1, chunkOf(inode, 0), 0, changed)
	}
	must(t, c.Remove(c.ctx, 1, []dfs.InodeID{6, 7}))
	must(t, c.Cut(c.ctx, 1, chainio.Cut{Inode: 8, Generation: 1, ChunkSize: mib, Span: dfs.Everything}))
	away.start()
	if chunks := c.identical(1); len(chunks) != count-1 {
		t.Errorf("have %d chunks, want %d", len(chunks), count-1)
	}
	if sent := c.total(func(s chainio.Stats) uint64 { return s.ChunksSent }); sent != 4 {
		t.Errorf("%d chunks were sent, want three and a generation", sent)
	}
}

func TestTargetsMoveUnderLoad(t *testing.T) {
	t.Parallel()
	c, rng := newCluster(t, options{}), seeded(t)
	l := startLoad(c, rng, 1, 2, 3)
	l.advance(30)
	drained := c.nodes[0]
	c.addNode().id()
	c.drain(drained)
	l.advance(30)
	eventually(t, "the drained node has freed its data", func() bool { return drained.used() < 64*kib })
	drained.stop()
	l.finish()
}

func TestPowerCutOfEverything(t *testing.T) {
	t.Parallel()
	rng := seeded(t)
	c := newCluster(t, options{nodeTimeout: time.Minute, setup: func(n *node) {
		n.proxied, n.fs, n.disks = true, faultfs.New(rng.Uint64()), []string{"/disk"}
	}})
	synced, unsynced := noise(64*kib), noise(64*kib)
	for i := range 20 {
		c.write(1, chunkOf(1, i), 0, synced)
	}
	before, err := c.Sync(c.ctx, 1)
	must(t, err)
	for i := range 20 {
		c.write(1, chunkOf(1, i), 0, unsynced)
	}

	c.nodes[0].cutPower()
	c.nodes[0].start()
	c.identical(1)
	if epoch, err := c.Sync(c.ctx, 1); err != nil || epoch != before {
		t.Errorf("after one node's power cut, the loss epoch went from %d to %d, %v", before, epoch, err)
	}
	for i := range 20 {
		c.expect(1, chunkOf(1, i), 0, unsynced)
		c.write(1, chunkOf(1, i), 0, synced)
	}
	c.cutAllPower()
	c.identical(1)
	if epoch, err := c.Sync(c.ctx, 1); err != nil || epoch <= before {
		t.Errorf("after a power cut of all, the loss epoch went from %d to %d, %v", before, epoch, err)
	}
	for i := range 20 {
		if a, b := c.check(1, chunkOf(1, i), 0, synced), c.check(1, chunkOf(1, i), 0, unsynced); a != nil && b != nil {
			t.Errorf("neither version is whole: %v; %v", a, b)
		}
	}
}

func TestSyncedWritesSurviveAPowerCutOfEverything(t *testing.T) {
	t.Parallel()
	rng := seeded(t)
	c := newCluster(t, options{nodeTimeout: time.Minute, setup: func(n *node) {
		n.proxied, n.fs, n.disks = true, faultfs.New(rng.Uint64()), []string{"/disk"}
	}})
	for range 3 {
		data := noise(64 * kib)
		for i := range 20 {
			c.write(1, chunkOf(1, i), 0, data)
		}
		_, err := c.Sync(c.ctx, 1)
		must(t, err)
		c.cutAllPower()
		c.identical(1)
		for i := range 20 {
			c.expect(1, chunkOf(1, i), 0, data)
		}
	}
}

// cutAllPower lets no node see the others go, and starts them all again.
func (c *cluster) cutAllPower() {
	for _, step := range []func(*node){(*node).isolate, (*node).cutPower, (*node).start} {
		for _, n := range c.nodes {
			step(n)
		}
	}
}
