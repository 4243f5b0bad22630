package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/metrics"
	"github.com/dfs/dfs/internal/wire"
)

// Weights are rough sizes on the wire, which keep a frame within gRPC's limit.
const (
	messageWeight  = 320
	maxFrameWeight = 4 << 20
)

// errFarewell ends a stream whose last reply has been sent.
var errFarewell = errors.New("the stream is finished")

// A stream is one call of Session. A worker sends its own reply, and the handler
// whatever else is queued. A second goroutine receives, so that the handler can
// end the stream without a word from the client.
type stream struct {
	term    *term
	session *session
	rpc     wire.Metadata_SessionServer
	ctx     context.Context // of its requests
	close   context.CancelCauseFunc
	wake    signal

	// Guarded by term.mu.
	open     bool // its reclaim is over, and it is still the session's stream
	farewell bool // it ends once all is sent
	claims   wire.Reclaim
	held     []*wire.Request // until the grace is over
	events   uint64          // queued so far
	frames   []*wire.ServerFrame
	weight   int               // of the last frame
	noted    bool              // it is in term.unsent
	sending  bool              // some goroutine is in flush
	timings  map[uint64]timing // by the request's id
}

// Session implements [wire.MetadataServer].
func (s *Server) Session(rpc wire.Metadata_SessionServer) error {
	frame, err := rpc.Recv()
	if err != nil {
		return err
	}
	if len(frame.GetRequests()) == 0 || frame.GetRequests()[0].GetHello() == nil {
		return fmt.Errorf("a stream must open with Hello: %w", dfs.ErrInvalid)
	}
	hello := frame.GetRequests()[0]
	s.requests.add(hello)
	began := metrics.Now()
	st, refusal, err := s.greet(rpc, hello)
	if refusal != nil {
		s.timed.Of(hello).Done(began, dfs.Code(refusal.GetCode()))
	} else {
		s.timed.Of(hello).Done(began, err)
	}
	switch {
	case err != nil:
		return err
	case refusal != nil:
		return rpc.Send(&wire.ServerFrame{Events: []*wire.Event{{Kind: &wire.Event_Reply{Reply: refusal}}}})
	}
	defer context.AfterFunc(rpc.Context(), func() { st.close(context.Canceled) })()

	frame.Requests = frame.GetRequests()[1:]
	go st.receive(frame)
	for wait(st.ctx, st.wake) {
		st.term.mu.Lock()
		st.flush()
		st.term.unlock()
	}
	switch err := context.Cause(st.ctx); {
	case errors.Is(err, errFarewell), errors.Is(err, io.EOF):
		return nil
	case st.term.ctx.Err() != nil:
		return errTermOver
	default:
		return err
	}
}

func (st *stream) receive(frame *wire.ClientFrame) {
	for {
		st.term.mu.Lock()
		st.apply(frame)
		st.term.unlock()
		var err error
		if frame, err = st.rpc.Recv(); err != nil {
			st.close(err)
			return
		}
	}
}

func (st *stream) apply(frame *wire.ClientFrame) {
	t, s := st.term, st.session
	if st.open && st.ctx.Err() == nil {
		for _, ack := range frame.GetAcks() {
			t.tokens.Ack(s.id, ack)
		}
		for _, release := range frame.GetReleases() {
			t.tokens.Release(s.id, release)
		}
		s.answered = max(s.answered, frame.GetAnsweredBelow())
	}
	for _, r := range frame.GetRequests() {
		if s.stream != st || st.ctx.Err() != nil {
			return
		}
		t.server.requests.add(r)
		st.time(r)
		st.start(r)
	}
}

// start begins a request. It never waits.
func (st *stream) start(r *wire.Request) {
	t := st.term
	switch {
	case r.GetRenew() != nil:
		st.renew(r.GetId())
	case r.GetGoodbye() != nil:
		st.goodbye(r.GetId())
	case r.GetReclaim() != nil && !st.open:
		st.reclaim(r.GetId(), r.GetReclaim())
	case !st.open || r.GetReclaim() != nil || r.GetHello() != nil:
		st.close(fmt.Errorf("request %d is out of place in its stream: %w", r.GetId(), dfs.ErrInvalid))
	case r.GetCancel() != nil:
		st.cancelLock(r.GetCancel().GetRequest())
	case t.inGrace && r.GetCommit() == nil:
		st.held = append(st.held, r)
	case !t.owns(r):
		st.reply(r.GetId(), nil, fmt.Errorf("the request is not for this meta server: %w", dfs.ErrInvalid))
	case r.GetLock() != nil:
		t.answerLocks(t.locks.Lock(st.session.id, r.GetId(), r.GetLock()))
	default:
		t.dispatch(call{t, st, r})
	}
}

func (st *stream) cancelLock(id uint64) {
	i := slices.IndexFunc(st.held, func(r *wire.Request) bool { return r.GetId() == id && r.GetLock().GetWait() })
	if i < 0 {
		st.term.answerLocks(st.term.locks.Cancel(st.session.id, id))
		return
	}
	st.held = slices.Delete(st.held, i, i+1)
	st.reply(id, nil, dfs.ErrInterrupted)
}

func refusal(id uint64, err error) *wire.Reply {
	// The text may quote a file name, and a protobuf string must be UTF-8.
	return &wire.Reply{Id: id, Code: uint32(dfs.CodeOf(err)), Message: strings.ToValidUTF8(err.Error(), "\uFFFD")}
}

// reply queues r, which may be nil, or else err.
func (st *stream) reply(id uint64, r *wire.Reply, err error) {
	st.answered(id, err)
	switch {
	case err != nil:
		r = refusal(id, err)
	case r == nil:
		r = new(wire.Reply)
	}
	r.Id = id
	weight := messageWeight * (1 + len(r.Entries) + len(r.Inodes))
	for _, in := range r.Inodes {
		weight += len(in.Attr.Layout) + len(in.Attr.Target)
	}
	for _, x := range r.Xattrs {
		weight += len(x.Name) + len(x.Value)
	}
	st.queue(&wire.Event{Kind: &wire.Event_Reply{Reply: r}}, weight)
}

// queue adds an event to the frame that is filling. A frame ends only between steps.
func (st *stream) queue(e *wire.Event, weight int) {
	if st.ctx.Err() != nil {
		return
	}
	if len(st.frames) == 0 || !st.noted && st.weight > maxFrameWeight {
		st.frames, st.weight = append(st.frames, new(wire.ServerFrame)), 0
	}
	frame := st.frames[len(st.frames)-1]
	frame.Events = append(frame.Events, e)
	st.events++
	st.weight += weight
	if !st.noted {
		st.noted = true
		st.term.unsent = append(st.term.unsent, st)
	}
}

// flush ends the step and sends what is queued, unless someone else is sending.
// Whatever is queued meanwhile shares the next frame.
func (st *stream) flush() {
	t := st.term
	if t.finishStep(st); st.sending {
		return
	}
	st.sending = true
	for len(st.frames) > 0 && st.ctx.Err() == nil {
		frame := st.frames[0]
		st.frames = slices.Delete(st.frames, 0, 1)
		t.mu.Unlock()
		if err := st.rpc.Send(frame); err != nil {
			st.close(err)
		}
		t.mu.Lock()
	}
	st.sending = false
	if st.farewell {
		st.close(errFarewell)
	}
}
