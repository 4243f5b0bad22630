// Package chainio reads and writes chunks on their chains. It is the only way
// that clients and the meta service reach storage nodes.
//
// Every call retries through failures and routing changes until its context
// ends, and its error then names the targets that failed. It returns early only
// with a final error: [dfs.ErrNoSpace], [dfs.ErrFenced], [dfs.ErrStaleGeneration],
// [dfs.ErrCorrupt], or [dfs.ErrInvalid] or [dfs.ErrDenied] for a request that
// could never succeed.
package chainio

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dfs/dfs/internal/datawire"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/routing"
)

// The limits of one Write.
const (
	MaxWriteBytes = datawire.MaxWriteBytes
	MaxPieces     = datawire.MaxPieces
)

const (
	// headPatience is long because a head answers only after its whole chain has.
	// A head that is really gone is noticed sooner, through the routing.
	headPatience = 15 * time.Second

	// slowCall is when a call that is still failing is worth a line in the log.
	slowCall = 10 * time.Second
)

// ErrClosed is returned by calls on a closed Client.
var ErrClosed = dfs.ErrUnavailable.Errorf("the storage client is closed")

// A Client is safe for concurrent use.
type Client struct {
	watcher *routing.Watcher
	log     *slog.Logger
	pool    *datawire.Pool
	chooser *chooser
	writer  uint64

	life  context.Context // ends at Close
	close context.CancelFunc

	mu        sync.Mutex
	versions  map[dfs.ChainID]version
	lastSeq   uint64
	writing   map[dfs.ChunkID][]uint64 // the Seqs of writes under way, rising
	unsettled map[dfs.ChainID][]attempt
	warned    time.Time
}

// A version is one version of a chain, with a context that ends with it.
type version struct {
	number dfs.ChainVersion
	ctx    context.Context
	cancel context.CancelFunc
}

// New returns a client of the cluster that the watcher follows.
func New(key *keys.Key, watcher *routing.Watcher, log *slog.Logger) *Client {
	c := &Client{
		watcher:   watcher,
		log:       cmp.Or(log, slog.Default()),
		pool:      datawire.NewPool(key),
		writer:    rand.Uint64(),
		versions:  map[dfs.ChainID]version{},
		chooser:   newChooser(),
		writing:   map[dfs.ChunkID][]uint64{},
		unsettled: map[dfs.ChainID][]attempt{},
	}
	c.life, c.close = context.WithCancel(context.Background())
	go c.follow()
	return c
}

// Close fails the calls under way and closes the connections.
func (c *Client) Close() {
	c.close()
	c.pool.Close()
}

// follow cuts short the attempts on chains that have changed, which may be
// waiting for a node that will never answer.
func (c *Client) follow() {
	for {
		changed := c.watcher.Changed()
		c.mu.Lock()
		snap := c.watcher.Current()
		for id, v := range c.versions {
			if ch := snap.Chain(id); ch == nil || ch.Version != v.number {
				v.cancel()
				delete(c.versions, id)
			}
		}
		c.mu.Unlock()
		select {
		case <-changed:
		case <-c.life.Done():
			return
		}
	}
}

// A route is a chain as one attempt sees it.
type route struct {
	*routing.Chain // nil if the routing has no such chain yet
	snap           *routing.Snapshot
	current        context.Context // ends when the chain's version changes
}

func (c *Client) route(id dfs.ChainID) route {
	c.mu.Lock()
	defer c.mu.Unlock()
	snap := c.watcher.Current()
	ch := snap.Chain(id)
	if ch == nil {
		return route{snap: snap, current: c.life}
	}
	v, ok := c.versions[id]
	if !ok || v.number != ch.Version {
		if ok {
			v.cancel()
		}
		v.number = ch.Version
		v.ctx, v.cancel = context.WithCancel(c.life)
		c.versions[id] = v
	}
	return route{ch, snap, v.ctx}
}

func (r route) to(t routing.Target) datawire.Route {
	return datawire.Route{Chain: r.ID, Version: r.Version, Target: t.ID}
}

func (r route) peer(t routing.Target) datawire.Peer { return datawire.PeerOf(r.snap, t.Node) }

// A call is one operation, over all its attempts.
type call struct {
	*Client
	chain    dfs.ChainID
	round    int
	failures []failure // the last of each target
}

type failure struct {
	target routing.Target
	err    error
}

// errAgain asks retry for another round.
var errAgain = errors.New("try again")

// failed notes a target's error, and returns it if it is final, or else errAgain.
func (k *call) failed(t routing.Target, err error) error {
	if datawire.IsFailure(err) {
		switch dfs.CodeOf(err) {
		case dfs.ErrNoSpace, dfs.ErrFenced, dfs.ErrStaleGeneration, dfs.ErrCorrupt, dfs.ErrInvalid, dfs.ErrDenied:
			return err
		}
	}
	k.failures = slices.DeleteFunc(k.failures, func(f failure) bool { return f.target.ID == t.ID })
	k.failures = append(k.failures, failure{t, err})
	return errAgain
}

// retry runs try until it returns something other than errAgain.
func (k *call) retry(ctx context.Context, try func(route) error) error {
	var backoff datawire.Backoff
	var firstFailure time.Time
	for ; ; k.round++ {
		if k.life.Err() != nil {
			return ErrClosed
		}
		r := k.route(k.chain)
		if err := ctx.Err(); err != nil {
			if cause := context.Cause(ctx); !errors.Is(cause, err) {
				err = fmt.Errorf("%w: %w", cause, err)
			}
			return fmt.Errorf("%w; %s", err, k.describe(r))
		}
		if r.Chain != nil {
			if err := try(r); !errors.Is(err, errAgain) {
				return err
			}
		}
		if firstFailure.IsZero() {
			firstFailure = time.Now()
		} else if time.Since(firstFailure) > slowCall {
			k.warn(r)
		}
		backoff.Wait(ctx, r.current)
	}
}

func (k *call) warn(r route) {
	k.mu.Lock()
	due := time.Since(k.warned) > slowCall
	if due {
		k.warned = time.Now()
	}
	k.mu.Unlock()
	if due {
		k.log.Warn("still waiting for storage", "chain", k.chain, "why", k.describe(r))
	}
}

// describe says what a call has been waiting for.
func (k *call) describe(r route) string {
	if r.Chain == nil {
		return fmt.Sprintf("routing %d has no such chain", r.snap.Number)
	}
	var causes []string
	name := func(t routing.Target) string { return fmt.Sprintf("target %d at %s", t.ID, r.peer(t).Addr) }
	for _, f := range k.failures {
		causes = append(causes, fmt.Sprintf("%s: %v", name(f.target), f.err))
	}
	for _, t := range r.Targets {
		if t.State != routing.Serving {
			causes = append(causes, fmt.Sprintf("%s is %s", name(t), routing.Word(t.State)))
		}
	}
	return cmp.Or(strings.Join(causes, "; "), "no target had failed")
}

// atHead sends a request, which must be harmless to repeat or to land late, to
// the head of a chain. It returns the loss epoch under which it succeeded.
func (c *Client) atHead(ctx context.Context, chain dfs.ChainID, request func(datawire.Route) datawire.Message) (epoch dfs.LossEpoch, err error) {
	k := call{Client: c, chain: chain}
	err = k.retry(ctx, func(r route) error {
		serving := r.Serving()
		if len(serving) == 0 {
			return errAgain
		}
		head := serving[0]
		if err := c.pool.Call(ctx, r.current, r.peer(head), headPatience, request(r.to(head)), &datawire.Done{}); err != nil {
			return k.failed(head, err)
		}
		epoch = r.LossEpoch
		return nil
	})
	return epoch, err
}
