// Package server is one meta server: it drives the token and lock tables, and
// the namespace, on behalf of the clients' streams.
//
// All that it keeps in memory belongs to a term, which lasts for one version of
// the list of servers. Each term starts empty and waits for clients to reclaim.
package server

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/fdb/remote"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/metrics"
	"github.com/dfs/dfs/internal/transport"
	"github.com/dfs/dfs/internal/wire"
	"github.com/dfs/dfs/metasvc/internal/distributor"
	"github.com/dfs/dfs/metasvc/internal/namespace"
	"github.com/dfs/dfs/metasvc/internal/tokens"
)

// Storage is the rest of the cluster. Package chunks describes the methods.
type Storage interface {
	CheckTemplate(template []byte) error
	Place(template []byte) ([]byte, error)
	Fence(context.Context, dfs.Session) error
	Cut(context.Context, *namespace.Inode) error
	Extents(context.Context, *namespace.Inode) (dfs.Spans, error)
	Remove(context.Context, []namespace.Remains) ([]namespace.Remains, error)
}

// Config describes a server. Only Tokens may be left zero.
type Config struct {
	Store   fdb.Store
	Storage Storage
	Members *distributor.Distributor // someone else runs it
	Key     *keys.Key                // to reach peers
	Lease   time.Duration
	Tokens  tokens.Limits
	Logger  *slog.Logger
}

// A Server answers clients and peers while [Server.Serve] runs.
type Server struct {
	wire.UnimplementedMetadataServer
	wire.UnimplementedMetaPeerServer

	cfg      Config
	store    *fdb.CountedStore
	serials  serials
	requests requestCounts
	ops      *metrics.Ops
	timed    *metrics.Requests // of ops

	mu      sync.Mutex    // taken before term.mu
	term    *term         // nil before the first
	changed chan struct{} // closed when term is replaced
	past    tokens.Stats  // of earlier terms
}

// Prepare dooms every session if the store has lost commits. It comes before a
// server joins the list.
func Prepare(ctx context.Context, store fdb.Store, log *slog.Logger) error {
	lost, err := namespace.New(store, nil).NoteLoss(ctx)
	if lost {
		log.Warn("the metadata store may have lost its last commits, so every client's session expires")
	}
	return err
}

// New returns a server.
func New(cfg Config) *Server {
	ops := metrics.NewOps("dfs_meta_request", "requests of clients, waits for tokens and locks included")
	return &Server{cfg: cfg, store: fdb.Counted(cfg.Store), ops: ops, timed: metrics.NewRequests(ops), changed: make(chan struct{})}
}

// Serve answers clients and peers until ctx ends or the listener fails.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	rpc := transport.NewServer(s.cfg.Key)
	wire.RegisterMetadataServer(rpc, s)
	wire.RegisterMetaPeerServer(rpc, s)
	remote.Register(rpc, s.cfg.Store) // for dump and fsck
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error {
		if err := rpc.Serve(listener); ctx.Err() == nil {
			return err
		}
		return nil
	})
	s.runTerms(ctx)
	rpc.Stop()
	return g.Wait()
}

func (s *Server) runTerms(ctx context.Context) {
	var t *term
	for ctx.Err() == nil {
		t = newTerm(ctx, s, s.cfg.Members.Current(), t)
		s.install(t)
		select {
		case <-ctx.Done():
		case <-t.list.Outdated():
		}
		t.end()
	}
}

func (s *Server) install(t *term) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.past = s.totals()
	s.term = t
	close(s.changed)
	s.changed = make(chan struct{})
}

// termFrom returns the current term once its list has at least the given version.
func (s *Server) termFrom(ctx context.Context, version uint64) (*term, error) {
	for {
		s.mu.Lock()
		t, changed := s.term, s.changed
		s.mu.Unlock()
		if t != nil && t.list.Version >= version && t.ctx.Err() == nil {
			return t, nil
		}
		s.cfg.Members.Refresh()
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
