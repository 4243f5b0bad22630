package storagesvc

import (
	"errors"
	"fmt"

	"github.com/dfs/dfs/internal/datawire"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/metrics"
	"github.com/dfs/dfs/storagesvc/internal/replica"
)

// A session is one connection after its handshake.
type session struct {
	*node
	*datawire.Conn
	served *served
	caller keys.Identity

	// The frequent requests are decoded in place.
	read   datawire.Read
	write  datawire.Write
	update datawire.Update
}

func (n *node) converse(id datawire.ConnID, conn *served) error {
	c, caller, err := datawire.Accept(conn.socket, datawire.Hello{Node: n.id, Encrypt: n.encrypt, Conn: id}, n.cfg.Key)
	if err != nil {
		return err
	}
	c.SetPatience(n.cfg.StallTimeout)
	s := &session{node: n, Conn: c, served: conn, caller: caller}
	for c.Await() == nil {
		kind, err := c.Next()
		if err != nil {
			break
		}
		if denied := s.authorize(kind); denied != nil {
			if err := s.skipPayload(kind); err != nil {
				return err
			}
			return errors.Join(denied, c.Finish(denied))
		}
		began := metrics.Now()
		answered, err := s.handle(kind)
		n.meter.byKind[kind].Done(began, err)
		if !answered || err != nil {
			_ = c.Finish(err) // a broken connection ends the loop
		}
	}
	return c.Err()
}

func (s *session) authorize(kind datawire.Kind) error {
	if s.caller.Role == keys.Admin {
		return nil
	}
	if !kind.OpenToClients() {
		return dfs.ErrDenied.Errorf("that request needs the admin key")
	}
	return s.cfg.Key.CheckRevoked(s.caller)
}

// skipPayload reads the frames that follow a request which is being refused.
func (s *session) skipPayload(kind datawire.Kind) error {
	if kind == datawire.KindWrite || kind == datawire.KindUpdate {
		return replica.Refuse(s.Conn)
	}
	return nil
}

// handle does one request. Unless it has answered, Done or a Failure is to follow.
func (s *session) handle(kind datawire.Kind) (answered bool, err error) {
	if kind != datawire.KindStats {
		s.server.requests.Add(1)
	}
	switch kind {
	case datawire.KindRead:
		req := &s.read
		return true, s.at(req, &req.Route, func(r *replica.Replica) error {
			if req.Mode == datawire.ReadRaw && s.caller.Role != keys.Admin {
				return dfs.ErrDenied.Errorf("a raw read needs the admin key")
			}
			s.host.NoteUser()
			return r.Read(s.Conn, req)
		})
	case datawire.KindWrite:
		s.host.NoteUser()
		req := &s.write
		return false, s.at(req, &req.Route, func(r *replica.Replica) error { return r.Write(s.Conn, req) })
	case datawire.KindUpdate:
		req := &s.update
		return false, s.at(req, &req.Route, func(r *replica.Replica) error { return r.Update(s.Conn, req) })
	case datawire.KindSync:
		req := new(datawire.Sync)
		return false, s.at(req, &req.Route, func(r *replica.Replica) error { return r.Sync(req) })
	case datawire.KindExtents:
		req := new(datawire.Extents)
		return false, s.at(req, &req.Route, func(r *replica.Replica) error { return r.Extents(s.Conn, req) })
	case datawire.KindCut:
		req := new(datawire.Cut)
		return false, s.at(req, &req.Route, func(r *replica.Replica) error { return r.Cut(req) })
	case datawire.KindRemove:
		req := new(datawire.Remove)
		return false, s.at(req, &req.Route, func(r *replica.Replica) error { return r.Remove(req) })
	case datawire.KindDrop:
		req := new(datawire.Drop)
		return false, s.at(req, &req.Route, func(r *replica.Replica) error { return r.Drop(req) })
	case datawire.KindCaughtUp:
		req := new(datawire.CaughtUp)
		return false, s.at(req, &req.Route, func(r *replica.Replica) error { return r.FinishSync(req) })
	case datawire.KindList:
		req := new(datawire.List)
		return true, s.at(req, &req.Route, func(r *replica.Replica) error {
			page, err := r.List(req)
			if err != nil {
				return err
			}
			return s.Send(&page)
		})
	case datawire.KindRetire:
		var req datawire.Retire
		if err := s.Decode(&req); err != nil {
			return false, err
		}
		s.server.retire(s.served, req.Conn)
		return false, nil
	case datawire.KindStats:
		if err := s.Decode(&datawire.Stats{}); err != nil {
			return false, err
		}
		counters := s.counters()
		return true, s.Send(&counters)
	}
	err = dfs.ErrVersion.Errorf("this dfs knows no request of kind %d", kind)
	return true, s.Break(errors.Join(err, s.Finish(err)))
}

// at decodes a request, which holds the given route, and runs it at its target.
func (s *session) at(req datawire.Message, to *datawire.Route, run func(*replica.Replica) error) error {
	if err := s.Decode(req); err != nil {
		return err
	}
	if r := s.view.Load().replicas[to.Target]; r != nil {
		return run(r)
	}
	if err := s.skipPayload(req.Kind()); err != nil {
		return err
	}
	return fmt.Errorf("the node has no target %d: %w", to.Target, dfs.ErrStaleChain)
}
