package tokens

import (
	"fmt"
	"maps"
	"slices"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

type session struct {
	id        dfs.Session
	holdings  map[dfs.InodeID]*holding
	recent    list // the holdings that have tokens, by last grant
	questions map[uint64]*question
	requests  []*Request
}

// Release takes back what a client has given up unasked, unless a grant has
// crossed it on the wire: the client will then hold that grant.
func (t *Table) Release(from dfs.Session, release *wire.Release) {
	s := t.sessions[from]
	if s == nil {
		return
	}
	h := s.holdings[dfs.InodeID(release.GetInode())]
	if h == nil || h.seen > release.GetSeen() {
		return
	}
	switch release.GetWhat() {
	case wire.Release_WRITE:
		t.take(h, 0, dfs.Everything, true)
	case wire.Release_NAMES:
		t.take(h, namesToken, dfs.Span{}, false)
	case wire.Release_ALL:
		t.unpin(h)
	}
}

// Reclaim opens a session on a new stream, whose events count from 1 again. The
// claims replace all that it held, its requests end, and whatever it had not
// answered is asked again.
//
// A claim that conflicts with another session's tokens gives dfs.ErrExpired and
// changes nothing. The client's cache cannot be trusted then: expire it.
func (t *Table) Reclaim(who dfs.Session, claims []*wire.Reclaim_Holding) error {
	s := t.sessions[who]
	for _, claim := range claims {
		if rival := t.rival(s, claim); rival != nil {
			return fmt.Errorf("session %v claims tokens on inode %d that conflict with those of %v: %w",
				who, claim.GetInode(), rival.id, dfs.ErrExpired)
		}
	}
	if s == nil {
		s = &session{id: who, holdings: map[dfs.InodeID]*holding{}, questions: map[uint64]*question{}}
		t.sessions[who] = s
	}
	for _, q := range s.takeQuestions() {
		t.ask(q)
	}
	t.replaceHoldings(s, claims)
	t.endRequests(s, dfs.ErrInterrupted)
	return nil
}

// rival returns a session, other than s, whose tokens conflict with a claim.
func (t *Table) rival(s *session, claim *wire.Reclaim_Holding) *session {
	n := t.inodes[dfs.InodeID(claim.GetInode())]
	writes := len(claim.GetWrite()) > 0
	if n == nil || n.writers == 0 && !writes {
		return nil
	}
	overlaps := func(held dfs.Spans, claimed []*wire.ByteSpan) bool {
		return slices.ContainsFunc(claimed, func(span *wire.ByteSpan) bool { return held.Overlaps(span.Span()) })
	}
	for h := range n.others(s) {
		if claim.GetSize() && h.writes() || writes && h.kinds&sizeToken != 0 ||
			overlaps(h.data.write, claim.GetRead()) || overlaps(h.data.read, claim.GetWrite()) {
			return h.session
		}
	}
	return nil
}

func (t *Table) replaceHoldings(s *session, claims []*wire.Reclaim_Holding) {
	const unclaimed = ^uint64(0)
	for _, h := range s.holdings {
		t.unlist(h)
		h.setData(noData)
		h.kinds, h.seen = 0, unclaimed
	}
	for _, claim := range claims {
		h := t.pin(s, dfs.InodeID(claim.GetInode()))
		h.seen = 0
		h.kinds |= kindsOf(claim.GetAttr(), claim.GetSize(), claim.GetNames())
		h.editData(func(d *ranges) {
			for _, span := range claim.GetRead() {
				d.read.Add(span.Span())
			}
			for _, span := range claim.GetWrite() {
				d.read.Add(span.Span())
				d.write.Add(span.Span())
			}
		})
		t.granted(h)
	}
	for _, h := range s.holdings {
		if h.seen == unclaimed {
			t.unpin(h)
		}
	}
}

// Expire drops a session that is recorded as expired and has been fenced. It
// returns the inodes that the session could write, which are no longer clean.
func (t *Table) Expire(who dfs.Session) []dfs.InodeID {
	t.lastExpiry = t.tick()
	s := t.sessions[who]
	if s == nil {
		return nil
	}
	var written []dfs.InodeID
	for id, h := range s.holdings {
		if h.writes() {
			h.inode.clean = false
			written = append(written, id)
		}
	}
	for _, q := range s.questions {
		if q.poll != nil {
			q.poll.fail(fmt.Errorf("writer %v expired before it wrote inode %d back: %w", who, q.inode, dfs.ErrIO))
		}
	}
	t.Close(who)
	slices.Sort(written)
	return written
}

// Close drops a session that has said Goodbye.
func (t *Table) Close(who dfs.Session) {
	s := t.sessions[who]
	if s == nil {
		return
	}
	delete(t.sessions, who)
	for _, h := range s.holdings {
		t.unpin(h)
	}
	t.endRequests(s, dfs.ErrExpired)
	for _, q := range s.takeQuestions() {
		t.settle(q)
	}
}

func (t *Table) endRequests(s *session, err error) {
	requests := s.requests
	s.requests = nil
	for _, r := range requests {
		r.err = err // all first, so that none has its turn as the others leave
	}
	for _, r := range requests {
		t.dequeue(r)
		t.wake(r)
	}
}

// takeQuestions removes the unanswered questions and returns them, oldest first.
func (s *session) takeQuestions() []*question {
	var questions []*question
	for _, id := range slices.Sorted(maps.Keys(s.questions)) {
		questions = append(questions, s.questions[id])
	}
	clear(s.questions)
	return questions
}
