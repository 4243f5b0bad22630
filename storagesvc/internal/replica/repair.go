package replica

import (
	"fmt"
	"slices"

	"github.com/dfs/dfs/internal/chunk"
	"github.com/dfs/dfs/internal/datawire"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
	"github.com/dfs/dfs/storagesvc/internal/store"
)

// A reading is the outcome of readGood.
type reading struct {
	pages   datawire.Pages
	fetched []int // those that came from another replica
	damaged int   // how many are good nowhere
}

func errDamaged(id dfs.ChunkID, pages datawire.Pages) error {
	i := slices.IndexFunc(pages, func(p chunk.PageSum) bool { return p.Damaged })
	return fmt.Errorf("no replica has a good copy of the page at %d of %v: %w", pages[i].Index*dfs.PageSize, id, dfs.ErrCorrupt)
}

// readGood reads and checks runs of a chunk that the caller holds, and gets the bad
// pages from other replicas. Any copy with the same checksum will do, whatever its
// version. It fails if a page is missing and a writable target did not answer.
func (r *Replica) readGood(ro *role, id dfs.ChunkID, runs store.Runs, buf []byte) (good reading, err error) {
	if good.pages, good.damaged = r.Store.ReadChecked(runs, buf); good.damaged == 0 {
		return good, nil
	}
	r.host.BadPages.Add(uint64(good.damaged))
	for _, t := range ro.chain.Targets {
		if t.ID == r.ID || !t.Writable() && t.State != routing.Waiting || good.damaged == 0 {
			continue
		}
		if e := r.fetch(ro, t, id, &good, buf); e != nil && t.Writable() {
			err = dfs.ErrUnavailable.Errorf("%v has a bad page, and target %d cannot be asked for it: %v", id, t.ID, e)
		}
	}
	if good.damaged == 0 {
		return good, nil
	}
	return good, err
}

// fetch replaces those damaged pages of which another target has a good copy.
func (r *Replica) fetch(ro *role, t routing.Target, id dfs.ChunkID, good *reading, buf []byte) error {
	damaged := func(p chunk.PageSum) bool { return p.Damaged }
	for rest := good.pages; slices.ContainsFunc(rest, damaged); {
		rest = rest[slices.IndexFunc(rest, damaged):]
		want := chunk.Range{First: rest[0].Index}
		for ; len(rest) > 0 && rest[0].Index < want.First+datawire.SegmentPages; rest = rest[1:] {
			if rest[0].Damaged {
				want.End = rest[0].Index + 1
			}
		}
		x, err := r.begin(ro, t)
		if err != nil {
			return err
		}
		err = fetchRange(x.Conn, &datawire.Read{Route: ro.route(t), Chunk: id, Range: want, Mode: datawire.ReadRaw}, good, buf)
		if x.End(err); err != nil {
			return err
		}
	}
	return nil
}

func fetchRange(c *datawire.Conn, req *datawire.Read, good *reading, buf []byte) error {
	var theirs datawire.Pages
	if err := c.Call(req, &theirs); err != nil {
		return err
	}
	page := make([]byte, dfs.PageSize)
	for _, p := range theirs {
		if err := c.ReadPayload(page); err != nil {
			return err
		}
		i, ok := slices.BinarySearchFunc(good.pages, p.Index, func(p chunk.PageSum, index uint32) int { return int(p.Index) - int(index) })
		if ok && good.pages[i].Damaged && chunk.Checksum(page) == good.pages[i].Sum {
			copy(chunk.Page(buf, i), page)
			good.pages[i].Damaged, good.damaged, good.fetched = false, good.damaged-1, append(good.fetched, i)
		}
	}
	return nil
}

// mend is readGood, and also stores the pages that it fetched.
func (r *Replica) mend(ro *role, id dfs.ChunkID, runs store.Runs, buf []byte) (reading, error) {
	good, err := r.readGood(ro, id, runs, buf)
	if good.damaged > 0 && err == nil {
		r.host.Log.Error("pages are bad on every replica", "chain", ro.chain.ID, "chunk", id.String(), "pages", good.damaged)
	}
	if len(good.fetched) == 0 {
		return good, err
	}
	slices.Sort(good.fetched)
	stored := r.relocate(id, len(good.fetched), true, func(stage *store.Stage) (err error) {
		for _, i := range good.fetched {
			if err == nil {
				err = stage.Write(good.pages[i:i+1], chunk.Page(buf, i))
			}
		}
		return err
	})
	if stored != nil { // the caller still has good pages to use
		r.host.Log.Error("cannot store repaired pages", "target", r.ID, "chunk", id.String(), "err", stored)
		good.fetched = nil
	} else {
		r.host.RepairedPages.Add(uint64(len(good.fetched)))
		r.host.Log.Warn("repaired bad pages", "target", r.ID, "chunk", id.String(), "pages", len(good.fetched))
	}
	return good, err
}

// relocate gives pages of a chunk that the caller holds a new place on disk.
func (r *Replica) relocate(id dfs.ChunkID, pages int, urgent bool, write func(*store.Stage) error) error {
	stage := r.Store.Stage(pages, urgent)
	defer stage.Release()
	if err := write(stage); err != nil {
		return err
	}
	key := store.Key{Target: r.ID, ID: id}
	old, err := r.Store.Get(key)
	if err != nil {
		return err
	}
	pending, err := r.Store.Commit(key, old, store.Change{Stamp: old.Stamp, Stage: stage})
	if err == nil {
		pending.Settle()
	}
	return err
}
