package server

import (
	"fmt"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
	"github.com/dfs/dfs/metasvc/internal/namespace"
)

// A session is what a term knows of one life of a client.
type session struct {
	id      dfs.Session
	host    string
	endings namespace.Endings // the count at a time when its record was alive
	stream  *stream           // the latest, or nil
	hello   uint64            // the id of the request that opened it

	heard   time.Time // no lease that it has runs from later than this
	awaited bool      // it may hold tokens that it has not yet reclaimed
	refused bool      // it gets no more streams or leases

	// The results of its mutations are stored from forgotten up to mutated, and
	// are needed from answered on.
	forgotten, answered, mutated uint64
}

// goneFrom reports whether the roster shows that the session has ended.
func (s *session) goneFrom(r *namespace.Roster) bool { return r.Endings > s.endings && !r.Has(s.id) }

func (s *session) expired() error { return fmt.Errorf("session %v: %w", s.id, dfs.ErrExpired) }

// detach takes the session's stream from it, and returns that if it had one.
func (s *session) detach() *stream {
	st := s.stream
	if st != nil {
		s.stream, st.open, st.held = nil, false, nil
	}
	return st
}

func (s *session) refuse() {
	s.refused = true
	if st := s.detach(); st != nil {
		st.close(s.expired())
	}
}

func (st *stream) reclaim(id uint64, r *wire.Reclaim) {
	st.claims.Holdings = append(st.claims.Holdings, r.GetHoldings()...)
	st.claims.Locks = append(st.claims.Locks, r.GetLocks()...)
	st.session.heard = time.Now()
	st.reply(id, nil, nil)
}

func (st *stream) renew(id uint64) {
	t, s := st.term, st.session
	if !st.open {
		if err := st.installClaims(); err != nil {
			t.log.Warn("refused a client's reclaim", "session", s.id, "host", s.host, "error", err)
			s.detach()
			s.refused, st.farewell = true, true
			st.reply(id, nil, s.expired())
			return
		}
	}
	s.heard = time.Now()
	st.reply(id, &wire.Reply{Lease: int64(max(0, t.lease-s.heard.Sub(t.confirmed)))}, nil)
	t.endGraceIfDone()
}

// installClaims replaces what the tables hold for the session, and opens the stream.
func (st *stream) installClaims() error {
	t, s := st.term, st.session
	if err := t.tokens.Reclaim(s.id, st.claims.GetHoldings()); err != nil {
		return err
	}
	answers, err := t.locks.Reclaim(s.id, st.claims.GetLocks())
	if err != nil {
		return err
	}
	t.answerLocks(answers)
	st.claims.Reset()
	st.open, s.awaited = true, false
	return nil
}

func (st *stream) goodbye(id uint64) {
	t, s := st.term, st.session
	s.detach()
	s.refused = true
	t.background("end a session", func() error {
		var left bool
		err := t.outside(func() error {
			return t.store.Update(t.ctx, func(tx *namespace.Tx) error {
				left = tx.Leave(s.id)
				return nil
			})
		})
		if err != nil {
			st.close(err)
			return err
		}
		if left { // otherwise the roster tells how it ended
			t.tokens.Close(s.id)
			t.forget(s)
			t.endGraceIfDone()
		}
		t.pollNow.raise()
		st.reply(id, nil, nil)
		st.farewell = true
		return nil
	})
}

// forget drops what is left of a session once its tokens are gone.
func (t *term) forget(s *session) {
	s.refuse()
	delete(t.sessions, s.id)
	t.answerLocks(t.locks.Drop(s.id))
}

// endGraceIfDone starts the requests that were held, once the tables know of every
// token and lock that a client may still be using.
func (t *term) endGraceIfDone() {
	if !t.inGrace || !t.reaped {
		return
	}
	for _, s := range t.sessions {
		if s.awaited {
			return
		}
	}
	t.inGrace = false
	close(t.serving)
	t.scrubWritable()
	for _, s := range t.sessions {
		if st := s.stream; st != nil && st.ctx.Err() == nil {
			for _, r := range st.held {
				st.start(r)
			}
			st.held = nil
		}
	}
}
