package server

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
	"github.com/dfs/dfs/metasvc/internal/distributor"
	"github.com/dfs/dfs/metasvc/internal/lanes"
	"github.com/dfs/dfs/metasvc/internal/locks"
	"github.com/dfs/dfs/metasvc/internal/namespace"
	"github.com/dfs/dfs/metasvc/internal/tokens"
)

var errTermOver = dfs.ErrUnavailable.Errorf("the meta server is stopping, or the list of meta servers has changed")

// A term is the server's work under one list of servers.
//
// It is a monitor. Code runs with mu held unless it says otherwise, and lets go
// only through unlock, which performs the token table's effects. So a step, as
// package tokens calls it, is what happens between two calls that may wait.
type term struct {
	server  *Server
	list    *distributor.List
	store   *namespace.Store // commits nothing once the list has changed
	lanes   *lanes.Lanes
	storage Storage
	lease   time.Duration
	log     *slog.Logger

	ctx     context.Context
	cancel  context.CancelCauseFunc
	running sync.WaitGroup

	polled  chan struct{} // closed once the first roster is in
	serving chan struct{} // closed once the grace is over
	pollNow signal
	reapNow signal

	mu       sync.Mutex
	tokens   *tokens.Table
	locks    *locks.Table
	sleepers map[tokens.Waiter]chan struct{}
	unsent   []*stream // that this step has queued events on
	idle     []worker
	peers    map[dfs.ServerID]*grpc.ClientConn

	sessions  map[dfs.Session]*session
	roster    *namespace.Roster
	confirmed time.Time          // when the list and the roster were last known current
	reaped    bool               // the first roster's expired sessions are fenced
	expiries  namespace.Expiries // whose tokens have been dropped
	inGrace   bool

	heardBefore map[dfs.Session]time.Time // by the previous term; only until the first roster

	garbage garbage
}

// newTerm starts a term. previous, unless nil, has ended.
func newTerm(ctx context.Context, s *Server, list *distributor.List, previous *term) *term {
	t := &term{
		server: s, list: list, store: namespace.New(s.store, list.Check),
		storage: s.cfg.Storage, lease: s.cfg.Lease, log: s.cfg.Logger,
		polled: make(chan struct{}), serving: make(chan struct{}), pollNow: newSignal(), reapNow: newSignal(),
		tokens: tokens.New(s.cfg.Tokens), locks: locks.New(locks.Limits{}),
		sleepers: make(map[tokens.Waiter]chan struct{}),
		peers:    make(map[dfs.ServerID]*grpc.ClientConn),
		sessions: make(map[dfs.Session]*session),
		inGrace:  true,
		garbage:  newGarbage(),
	}
	if previous != nil && previous.list.Version+1 == list.Version {
		t.inheritSilence(previous)
	}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	t.lanes = lanes.New(t.ctx, t.store)
	for _, loop := range []func(){t.watchSessions, t.reapSessions, t.tidyClients, t.tickLocks, t.collect, t.sweep} {
		t.running.Go(loop)
	}
	return t
}

// end, which runs without mu, ends every stream and waits for the term's work.
func (t *term) end() {
	t.cancel(errTermOver)
	t.mu.Lock()
	for _, w := range t.idle {
		close(w)
	}
	t.idle = nil
	t.mu.Unlock()
	t.running.Wait()
	for _, conn := range t.peers {
		conn.Close()
	}
}

// during returns a context that ends with ctx or with the term.
func (t *term) during(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(t.ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// background runs fn under mu on a goroutine of its own, unless the term is over.
func (t *term) background(what string, fn func() error) {
	if t.ctx.Err() != nil {
		return
	}
	t.running.Go(func() {
		t.mu.Lock()
		err := fn()
		t.unlock()
		t.warn(what, err)
	})
}

// warn logs an error unless it only means that the term is ending.
func (t *term) warn(what string, err error) {
	if err != nil && t.ctx.Err() == nil && !errors.Is(err, dfs.ErrWrongServer) {
		t.log.Warn("the meta server's upkeep failed", "task", what, "error", err)
	}
}

// unlock ends a step.
func (t *term) unlock() {
	t.finishStep(nil)
	t.mu.Unlock()
}

// finishStep performs the step's effects, and wakes each stream that has new events.
// The caller itself flushes own, which may be nil.
func (t *term) finishStep(own *stream) {
	effects := t.tokens.Effects()
	for _, m := range effects.Messages {
		if st := t.streamOf(m.To); st != nil {
			st.queue(m.Event, messageWeight)
		}
	}
	for _, w := range effects.Woken {
		if woken, ok := t.sleepers[w]; ok {
			close(woken)
			delete(t.sleepers, w)
		}
	}
	t.garbage.offer(effects.Unpinned...)
	for _, st := range t.unsent {
		if st.noted = false; st != own && !st.sending {
			st.wake.raise()
		}
	}
	clear(t.unsent)
	t.unsent = t.unsent[:0]
}

// outside runs fn, which may wait, without mu.
func (t *term) outside(fn func() error) error {
	t.unlock()
	defer t.mu.Lock()
	return fn()
}

// step runs fn under mu, for a caller that does not hold it.
func (t *term) step(fn func()) {
	t.mu.Lock()
	defer t.unlock()
	fn()
}

// await returns once w is ready or ctx has ended.
func (t *term) await(ctx context.Context, w tokens.Waiter) error {
	for !w.Ready() && ctx.Err() == nil {
		woken := make(chan struct{})
		t.sleepers[w] = woken
		t.unlock()
		select {
		case <-woken:
		case <-ctx.Done():
		}
		t.mu.Lock()
		delete(t.sleepers, w)
	}
	return ctx.Err()
}

// view reads the store, and returns how old what it read can be.
func (t *term) view(ctx context.Context, fn func(*namespace.Tx) error) (tokens.View, error) {
	v := t.tokens.Now()
	return v, t.outside(func() error { return t.store.View(ctx, fn) })
}

// streamOf returns the session's stream if that is open.
func (t *term) streamOf(id dfs.Session) *stream {
	if s := t.sessions[id]; s != nil && s.stream != nil && s.stream.open {
		return s.stream
	}
	return nil
}

func (t *term) answerLocks(answers []locks.Answer) {
	for _, a := range answers {
		if st := t.streamOf(a.To); st != nil {
			st.reply(a.Request, &wire.Reply{Conflict: a.Conflict}, a.Err)
		}
	}
}

func (t *term) tickLocks() {
	for sleep(t.ctx, time.Second, nil) {
		t.step(func() { t.answerLocks(t.locks.Tick()) })
	}
}
