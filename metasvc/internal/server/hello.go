package server

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
	"github.com/dfs/dfs/metasvc/internal/namespace"
)

const (
	maxHostLength = 255

	// listPatience is how long a Hello waits for the list that it speaks of.
	listPatience = 2 * time.Second
)

// greet answers a Hello with a new stream, or else with a reply that refuses it.
func (s *Server) greet(rpc wire.Metadata_SessionServer, r *wire.Request) (*stream, *wire.Reply, error) {
	ctx, version := rpc.Context(), r.GetHello().GetListVersion()
	patient, cancel := context.WithTimeout(ctx, listPatience)
	t, err := s.termFrom(patient, version)
	cancel()
	if err != nil {
		t, err = s.termFrom(ctx, 0)
	}
	for err == nil && t.list.Version == version {
		st, refused := t.greet(rpc, r)
		switch {
		case refused == nil:
			return st, nil, nil
		case errors.Is(refused, dfs.ErrExpired), errors.Is(refused, dfs.ErrInvalid):
			return nil, refusal(r.GetId(), refused), nil
		case t.ctx.Err() == nil && !errors.Is(refused, dfs.ErrWrongServer):
			return nil, nil, refused
		}
		t, err = s.termFrom(ctx, version+1)
	}
	if err != nil {
		return nil, nil, err
	}
	reply := refusal(r.GetId(), dfs.ErrWrongServer)
	reply.Servers = t.list.Wire()
	return nil, reply, nil
}

// greet runs without mu.
func (t *term) greet(rpc wire.Metadata_SessionServer, r *wire.Request) (*stream, error) {
	ctx, cancel := t.during(rpc.Context())
	defer cancel()
	s, err := t.admit(ctx, r.GetHello())
	if err != nil {
		return nil, err
	}

	t.mu.Lock()
	defer t.unlock()
	if known := t.sessions[s.id]; known != nil {
		s = known
	}
	switch {
	case s.refused || s.goneFrom(t.roster):
		return nil, s.expired()
	case r.GetId() < s.hello: // its claims would be older than what the client now holds
		return nil, dfs.ErrUnavailable.Errorf("session %v has opened a later stream", s.id)
	}
	if old := s.detach(); old != nil {
		old.close(dfs.ErrUnavailable.Errorf("session %v has opened another stream", s.id))
	}
	st := &stream{term: t, session: s, rpc: rpc, wake: newSignal()}
	st.ctx, st.close = context.WithCancelCause(t.ctx)
	s.stream, s.hello, s.heard = st, r.GetId(), time.Now()
	t.sessions[s.id] = s
	st.reply(r.GetId(), nil, nil)
	return st, nil
}

// admit, which runs without mu, checks or writes a session's record.
func (t *term) admit(ctx context.Context, h *wire.Hello) (*session, error) {
	s := &session{
		id:   dfs.Session{Client: dfs.ClientID(h.GetClient()), Epoch: dfs.Epoch(h.GetEpoch())},
		host: h.GetHost()[:min(len(h.GetHost()), maxHostLength)],
	}
	if s.id.Client == 0 || s.id.Epoch == 0 {
		return nil, fmt.Errorf("a session needs a client id and an epoch, not %v: %w", s.id, dfs.ErrInvalid)
	}
	for live := wait(ctx, t.polled); live; live = sleep(ctx, retryPause, nil) {
		// A record that no term knew of would never expire, so the caller's giving
		// up interrupts neither the write nor the sync.
		var admitted bool
		err := t.store.Update(t.ctx, func(tx *namespace.Tx) (err error) {
			s.endings = tx.Endings()
			admitted, err = tx.Admit(s.id, h.GetFresh(), s.host, time.Now().UnixNano())
			return err
		})
		switch {
		case err != nil:
			return nil, err
		case admitted && h.GetFresh(): // a session that a power cut erased would never be fenced
			return s, t.store.Sync(t.ctx)
		case admitted:
			return s, nil
		}
		t.pollNow.raise()
	}
	return nil, ctx.Err()
}
