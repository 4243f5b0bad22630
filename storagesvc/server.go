package storagesvc

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"

	"github.com/dfs/dfs/internal/datawire"
)

// A server is the node's connections. Each has a goroutine, which reads a request,
// does the work and sends the answer.
type server struct {
	requests atomic.Uint64

	mu      sync.Mutex
	conns   map[datawire.ConnID]*served
	stopped bool
}

type served struct {
	socket   net.Conn
	done     chan struct{}
	retiring atomic.Bool // it has asked to retire another
}

func (s *server) add(socket net.Conn) (datawire.ConnID, *served) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return 0, nil
	}
	if s.conns == nil {
		s.conns = map[datawire.ConnID]*served{}
	}
	// Random, so that it names nothing in another life, and nobody else can guess it.
	id, conn := datawire.ConnID(rand.Uint64()), &served{socket: socket, done: make(chan struct{})}
	s.conns[id] = conn
	return id, conn
}

func (s *server) remove(id datawire.ConnID, conn *served) {
	conn.socket.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, id)
	close(conn.done)
}

// retire closes a connection and waits until its last request has had its effect.
func (s *server) retire(asker *served, id datawire.ConnID) {
	asker.retiring.Store(true)
	defer asker.retiring.Store(false)
	s.mu.Lock()
	conn := s.conns[id]
	s.mu.Unlock()
	if conn == nil {
		return
	}
	conn.socket.Close()
	if !conn.retiring.Load() { // two that retire each other must not wait for ever
		<-conn.done
	}
}

func (s *server) stop(listener net.Listener) {
	listener.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	for _, conn := range s.conns {
		conn.socket.Close()
	}
}

func (n *node) accept(ctx context.Context) error {
	var backoff datawire.Backoff
	for {
		socket, err := n.cfg.Listener.Accept()
		switch {
		case ctx.Err() != nil && err != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept a connection: %w", err)
		case err != nil: // out of descriptors, most likely
			n.log.Warn("cannot accept a connection", "err", err)
			backoff.Wait(ctx, ctx)
			continue
		}
		id, conn := n.server.add(socket)
		if conn == nil {
			socket.Close()
			return nil
		}
		n.work.Go(func() {
			defer n.server.remove(id, conn)
			n.log.Debug("a connection has ended", "from", socket.RemoteAddr().String(), "err", n.converse(id, conn))
		})
	}
}
