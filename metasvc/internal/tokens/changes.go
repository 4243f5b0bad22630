package tokens

import "github.com/dfs/dfs/internal/dfs"

// An instant is a reading of the table's logical clock.
type instant uint64

func (t *Table) tick() instant {
	t.clock++
	return t.clock
}

// A View says how old something that was read from the store can be.
type View struct {
	since instant
	own   instant // the end of the reader's own mutation, whose result it knows
}

// Now returns the view of a read that starts after this call.
func (t *Table) Now() View { return View{since: t.clock} }

// Changed reports whether a Commit or a mutation of the inode may have finished
// since the view was taken. A writer does not report what it has committed, so
// a read that this follows may lack writes that the answers to a probe lack too.
func (t *Table) Changed(v View, id dfs.InodeID) bool {
	return t.stripe(resource{id: id, part: attrPart}).changed(v) ||
		t.stripe(resource{id: id, part: lengthPart}).changed(v)
}

// A resource is something that a hold can change.
type resource struct {
	id   dfs.InodeID
	part part
	name string // of a namePart
}

type part uint8

const (
	attrPart    part = iota // the whole inode
	lengthPart              // what a Commit changes
	listingPart             // any name in the folder
	namePart
)

// A stripe records the changes to all the resources that hash to it, so that an
// inode at rest costs nothing. A collision only withholds a token.
type stripe struct {
	pending        int
	last, previous instant // when the two latest changes finished
}

func (s *stripe) changed(v View) bool {
	if s.last == v.own {
		return s.previous > v.since
	}
	return s.last > v.since
}

func (t *Table) stripe(r resource) *stripe {
	const golden = 0x9e3779b97f4a7c15 // 2^64 divided by the golden ratio
	h := (uint64(r.id)<<2 | uint64(r.part)) * golden
	for i := range len(r.name) {
		h = (h ^ h>>32 ^ uint64(r.name[i])) * golden
	}
	h = (h ^ h>>32) * golden
	return &t.stripes[(h>>32)*uint64(len(t.stripes))>>32]
}

// steady reports whether what was read of r under v is still true, and will stay
// so until a new hold revokes it.
func (t *Table) steady(v View, r resource) bool {
	s := t.stripe(r)
	return s.pending == 0 && !s.changed(v)
}
