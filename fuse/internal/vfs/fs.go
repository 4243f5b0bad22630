// Package vfs is the client proper: the file system by inode number, cached under
// tokens. The mount and the client library are both thin layers over it.
//
// One mutex guards all state but the block cache, and every unexported method
// expects it held. A method that takes a context, or whose comment says that it
// waits, lets go of the mutex meanwhile; what it learnt before may then be old.
package vfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/dfs/dfs/fuse/internal/blocks"
	"github.com/dfs/dfs/fuse/internal/session"
	"github.com/dfs/dfs/internal/chainio"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/metrics"
	"github.com/dfs/dfs/internal/routing"
	"github.com/dfs/dfs/internal/wire"
)

// The bounds of a client that names none.
const (
	DefaultCacheSize = 256 << 20
	DefaultMaxInodes = 400_000
)

// tick paces the work that no call waits for.
const tick = 250 * time.Millisecond

// Config says how to reach a cluster and how much to cache.
type Config struct {
	Cluster   []string
	KeyFile   string
	CacheSize uint64
	MaxInodes int
	Logger    *slog.Logger

	// What mgmtd shows of the client.
	Role wire.Member_Role
	HTTP string
}

// An FS is one client of a cluster.
type FS struct {
	log        *slog.Logger
	routing    *routing.Watcher
	chains     *chainio.Client
	cache      *blocks.Cache
	meters     *meters
	maxInodes  int
	running    context.Context // ends at Close
	stop       context.CancelFunc
	background sync.WaitGroup

	mu        sync.Mutex // taken before any lock of the block cache
	session   *session.Session
	life      *life
	nodes     *simplelru.LRU[dfs.InodeID, *node] // never evicts by itself; see evict
	names     int                                // in all directory caches
	dirty     map[*node]time.Time                // the files with uncommitted writes, and since when
	unwanted  map[*node]struct{}                 // to be released as soon as nothing uses them
	recalled  []dfs.InodeID                      // whose pins a server wants back
	listing   map[pageID]*session.Call           // the pages that are being fetched ahead
	changing  map[place]int                      // the names that we have asked to change
	kernel    kernelState
	sends     uint64 // writes that storage has taken
	syncing   bool   // for an eviction
	suspended bool   // the lease has lapsed, and the kernel has been told
	closing   bool   // no further write is taken
}

// A life is one epoch of the client. Work that outlasts it must have no effect.
type life struct {
	session dfs.Session
	ctx     context.Context //nolint:containedctx // bounds the work that no caller owns
	end     context.CancelCauseFunc
}

// Dial joins a cluster as a new client, and returns once it has a lease.
func Dial(ctx context.Context, cfg Config) (*FS, error) {
	key, err := keys.Load(cfg.KeyFile)
	if err != nil {
		return nil, err
	}
	cache, err := blocks.New(cmp.Or(cfg.CacheSize, DefaultCacheSize))
	if err != nil {
		return nil, err
	}
	nodes, err := simplelru.NewLRU[dfs.InodeID, *node](math.MaxInt, nil)
	if err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	watcher, err := routing.Connect(ctx, cfg.Cluster, key, log, routing.As(cfg.Role, cfg.HTTP, nil))
	if err != nil {
		return nil, err
	}
	fs := &FS{
		log: log, routing: watcher, chains: chainio.New(key, watcher, log), cache: cache, meters: newMeters(),
		maxInodes: cmp.Or(cfg.MaxInodes, DefaultMaxInodes),
		nodes:     nodes, dirty: map[*node]time.Time{}, unwanted: map[*node]struct{}{},
		listing: map[pageID]*session.Call{}, changing: map[place]int{},
	}
	fs.running, fs.stop = context.WithCancel(context.Background())
	fs.session = session.New(key, &fs.mu, holder{fs}, metrics.NewRequests(fs.meters.requests), log)
	fs.beginLife()
	fs.background.Go(fs.followRouting)
	fs.background.Go(fs.tend)

	fs.mu.Lock()
	err = fs.ready(ctx)
	fs.mu.Unlock()
	if err != nil {
		_ = fs.Close(ctx) // Nothing was written.
		return nil, fmt.Errorf("no meta server of the cluster answers: %w", err)
	}
	return fs, nil
}

func (fs *FS) beginLife() {
	ctx, end := context.WithCancelCause(fs.running)
	fs.life = &life{fs.session.ID(), ctx, end}
}

// Close writes everything back and returns all tokens and locks. If ctx ends
// first, what is unwritten is lost, and other clients wait for the lease.
func (fs *FS) Close(ctx context.Context) error {
	fs.mu.Lock()
	fs.closing = true
	err := fs.settleAll(ctx)
	settled := err == nil
	err = errors.Join(err, fs.flushAll(ctx))
	clean := settled && len(fs.dirty) == 0
	fs.stop()
	fs.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	fs.session.Close(ctx, clean)
	fs.background.Wait()
	fs.chains.Close()
	fs.routing.Close()
	return err
}

var errClosed = dfs.ErrUnavailable.Errorf("the client is closed")

// wait waits for a channel to close.
func (fs *FS) wait(ctx context.Context, done <-chan struct{}) error {
	fs.mu.Unlock()
	defer fs.mu.Lock()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-fs.running.Done():
		return errClosed
	}
}

// spawn runs work on n in a goroutine of its own, under the mutex.
func (fs *FS) spawn(n *node, work func()) {
	n.refs++
	go func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		work()
		n.refs--
	}()
}

func (fs *FS) tend() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-fs.running.Done():
			return
		case <-ticker.C:
		}
		fs.mu.Lock()
		fs.watchLease()
		fs.flushOld()
		fs.evict()
		fs.mu.Unlock()
	}
}

func (fs *FS) followRouting() {
	var last *routing.Snapshot
	for {
		changed := fs.routing.Changed()
		now := fs.routing.Current()
		list := &wire.ServerList{Version: now.MetaListVersion()}
		for _, server := range now.MetaServers() {
			list.Servers = append(list.Servers, &wire.ServerList_Server{Id: server.GetId(), Addr: server.GetAddr()})
		}
		fs.mu.Lock()
		fs.session.SetServers(list)
		if last != nil {
			fs.noticeLosses(last, now)
		}
		fs.mu.Unlock()
		last = now
		select {
		case <-changed:
		case <-fs.running.Done():
			return
		}
	}
}

// Usage is the size of the file system. Bytes are counted after replication.
type Usage struct {
	Total, Free uint64
	Inodes      uint64
}

// Usage asks the cluster how full it is.
func (fs *FS) Usage(ctx context.Context) (Usage, error) {
	space, err := fs.routing.Space(ctx)
	if err != nil {
		return Usage{}, errors.Join(context.Cause(ctx), err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	reply, err := fs.call(ctx, dfs.RootInode, &wire.Request{Op: &wire.Request_CountInodes{CountInodes: &wire.CountInodes{}}})
	return Usage{space.Total, space.Free, reply.GetNumber()}, err
}
