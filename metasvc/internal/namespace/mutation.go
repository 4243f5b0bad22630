package namespace

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dfs/dfs/internal/codec"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// A Scope is the inodes and names that a mutation changes.
type Scope struct {
	Inodes []dfs.InodeID
	Names  []Name
}

// A Driver does for a mutation what lies outside the store. An error from it
// refuses the mutation, with nothing changed.
type Driver interface {
	// Hold is called once the mutation has passed every check, before it writes.
	Hold(Scope) error

	// Place returns the encoded layout of a new file.
	Place(template []byte) ([]byte, error)
}

// A Mutation is a request that must be applied exactly once.
type Mutation struct {
	Session dfs.Session
	Request *wire.Request
	Driver  Driver
	Tickets []Ticket
	Now     int64

	// For Make: the new inode's id, and the expiries that the server has applied.
	NewID    dfs.InodeID
	Expiries Expiries

	// The parent keys that earlier attempts have read one by one. The next reads
	// them together, so it gets further up a tree too deep for one transaction.
	ancestry [][]byte
}

// An Outcome is what a mutation did. Its inodes are as the whole transaction
// leaves them.
type Outcome struct {
	Made    dfs.InodeID
	Inodes  []*Inode
	Entries []Entry

	// Existed means that a Make which is not exclusive found its name taken.
	Existed bool

	// Replayed means that an earlier transaction applied the mutation. Collected
	// lists the inodes that it changed and that have since gone.
	Replayed  bool
	Collected []dfs.InodeID
}

// A result is what is stored of an outcome.
type result struct {
	made   dfs.InodeID
	inodes []dfs.InodeID
}

func (r *result) Fields(c *codec.Codec) {
	codec.Uint(c, &r.made)
	codec.List(c, &r.inodes, maxField, func(id *dfs.InodeID, c *codec.Codec) { codec.Uint(c, id) })
}

// Prefetch reads what the mutations and commits will need: in one round trip,
// and a second if names lead to inodes.
func (tx *Tx) Prefetch(mutations []*Mutation) {
	keys := make([][]byte, 0, 5*len(mutations))
	var entries [][]byte
	for _, m := range mutations {
		keys = append(keys, idKey(inodeTag, Subject(m.Request)), clientKey(m.Session.Client))
		if m.Request.GetCommit() != nil {
			continue
		}
		keys = append(keys, resultKey(m.Session.Client, m.Request.GetId()))
		keys = append(keys, m.ancestry...)
		for _, t := range m.Tickets {
			keys = append(keys, brokenKey(t))
		}
		if link := m.Request.GetLink(); link != nil {
			keys = append(keys, idKey(inodeTag, dfs.InodeID(link.GetInode())))
		}
		for i, n := range namesOf(m.Request) {
			if i > 0 {
				keys = append(keys, idKey(inodeTag, n.Dir))
			}
			if len(n.Name) <= dfs.MaxNameLength {
				entries = append(entries, entryKey(n))
			}
		}
	}
	keys = append(keys, entries...)
	tx.fetch(keys)

	keys = keys[:0]
	var e Entry
	for _, key := range entries {
		if tx.load(key, &e) {
			keys = append(keys, idKey(inodeTag, e.Inode))
		}
	}
	tx.fetch(keys)
}

// Apply runs a mutation, or rebuilds its outcome if it has been applied before.
// A refusal changes nothing and is not recorded.
func (tx *Tx) Apply(m *Mutation) (Outcome, error) {
	client, err := tx.liveClient(m.Session)
	if err != nil {
		return Outcome{}, err
	}
	if m.Request.GetId() < client.floor {
		return Outcome{}, fmt.Errorf("request %d has been answered before: %w", m.Request.GetId(), dfs.ErrRefused)
	}
	op := operation{Tx: tx, Mutation: m, names: namesOf(m.Request)}
	key := resultKey(m.Session.Client, m.Request.GetId())
	if tx.load(key, &op.result) {
		return op.outcome(true), nil
	}
	for _, t := range m.Tickets {
		if tx.get(brokenKey(t)) != nil {
			return Outcome{}, ErrHoldBroken
		}
	}
	switch err := op.run(); {
	case errors.Is(err, errExisted):
		return Outcome{Existed: true}, nil
	case err != nil:
		return Outcome{}, err
	}
	tx.put(key, &op.result)
	return op.outcome(false), nil
}

// An operation is one run of a mutation.
type operation struct {
	*Tx
	*Mutation
	names  []Name
	result result
}

func (op *operation) run() error {
	for _, n := range op.names {
		if err := dfs.CheckName(n.Name); err != nil {
			return err
		}
	}
	switch r := op.Request.GetOp().(type) {
	case *wire.Request_Make:
		return op.make(r.Make)
	case *wire.Request_Link:
		return op.link(r.Link)
	case *wire.Request_Remove:
		return op.remove(r.Remove)
	case *wire.Request_Rename:
		return op.rename(r.Rename)
	case *wire.Request_SetAttr:
		return op.setAttr(r.SetAttr)
	case *wire.Request_Resize:
		return op.resize(r.Resize)
	case *wire.Request_SetXattr:
		return op.setXattr(r.SetXattr)
	case *wire.Request_SetLayout:
		return op.setLayout(r.SetLayout)
	}
	return fmt.Errorf("request %d is not a mutation: %w", op.Request.GetId(), dfs.ErrInvalid)
}

// hold ends the checks. The operation goes on to change the request's names
// and these inodes, of which some may be nil or the same.
func (op *operation) hold(inodes ...*Inode) error {
	ids := make([]dfs.InodeID, 0, len(inodes))
	for _, in := range inodes {
		if in != nil && !slices.Contains(ids, in.ID) {
			ids = append(ids, in.ID)
		}
	}
	op.result.inodes = ids
	if op.err != nil {
		return op.err
	}
	return op.Driver.Hold(Scope{Inodes: ids, Names: op.names})
}

func (op *operation) outcome(replayed bool) Outcome {
	out := Outcome{Made: op.result.made, Replayed: replayed, Inodes: make([]*Inode, 0, len(op.result.inodes))}
	for _, id := range op.result.inodes {
		if in := op.inode(id); in != nil {
			out.Inodes = append(out.Inodes, in)
		} else {
			out.Collected = append(out.Collected, id)
		}
	}
	for _, n := range op.names {
		out.Entries = append(out.Entries, op.entry(n))
	}
	return out
}
