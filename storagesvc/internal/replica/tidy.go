package replica

import (
	"slices"
	"sync"

	"github.com/dfs/dfs/internal/datawire"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/storagesvc/internal/chunklock"
	"github.com/dfs/dfs/storagesvc/internal/store"
)

// minBreaks is how many breaks any chunk may have between pages that are next to
// each other in it. One in 16 pages may have one besides.
const minBreaks = 8

// scattered reports whether small writes have made a chunk slow to read.
func scattered(c *store.Chunk) bool {
	breaks := 0
	for i := 1; i < len(c.Runs); i++ {
		if c.Runs[i-1].Range().End == c.Runs[i].First {
			breaks++
		}
	}
	return breaks > minBreaks+c.Runs.Pages()/16
}

// A Verdict is what a check made of a chunk.
type Verdict struct {
	Repaired bool // it had bad pages that are now good
	Damaged  bool // it has pages of which no good copy was found
}

// Scrub checks a chunk as a scan found it, and tidies it if need be.
func (r *Replica) Scrub(e store.Entry) (Verdict, error) {
	buf := segments.Get().(*segment)
	defer segments.Put(buf)
	suspect := scattered(e.Chunk)
	for _, batch := range e.Runs.Batches(datawire.SegmentPages) {
		_, bad := r.Store.ReadChecked(batch, buf[:]) // under no hold, so they may only have been replaced
		suspect = suspect || bad > 0
	}
	r.host.ScrubbedBytes.Add(uint64(e.Runs.Pages()) * dfs.PageSize)
	if !suspect {
		return Verdict{}, nil
	}
	return r.tidy(e.ID)
}

// tidy repairs a chunk's bad pages, and rewrites it in one piece if it is scattered.
func (r *Replica) tidy(id dfs.ChunkID) (v Verdict, err error) {
	hold := r.locks.Chunk(id, chunklock.Owner{})
	defer hold.Release()
	ro := r.role.Load()
	if !ro.Writable() {
		return v, errDismissed
	}
	key := store.Key{Target: r.ID, ID: id}
	c, err := r.Store.Get(key)
	if err != nil {
		return v, err
	}
	buf := segments.Get().(*segment)
	defer segments.Put(buf)
	for _, batch := range c.Runs.Batches(datawire.SegmentPages) {
		good, err := r.mend(ro, id, batch, buf[:])
		v.Repaired, v.Damaged = v.Repaired || len(good.fetched) > 0, v.Damaged || good.damaged > 0
		if err != nil {
			return Verdict{Repaired: v.Repaired}, err
		}
	}
	if c, err = r.Store.Get(key); err != nil || v.Damaged || !scattered(c) {
		return v, err
	}
	err = r.relocate(id, c.Runs.Pages(), false, func(stage *store.Stage) (err error) {
		for _, batch := range c.Runs.Batches(datawire.SegmentPages) {
			pages, bad := r.Store.ReadChecked(batch, buf[:])
			if bad > 0 {
				return errDamaged(id, pages)
			}
			if err := stage.Write(pages, buf[:]); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		r.host.Log.Debug("cannot rewrite a scattered chunk", "target", r.ID, "chunk", id.String(), "err", err)
	}
	return v, nil
}

// maxTidying bounds the queue. A chunk that is left out comes up again when it is
// next read or scrubbed.
const maxTidying = 1024

type tidyJob struct {
	replica *Replica
	id      dfs.ChunkID
}

// A tidyQueue holds the chunks that reads found bad or scattered.
type tidyQueue struct {
	mu   sync.Mutex
	jobs []tidyJob // the first is under way
}

func (r *Replica) tidyLater(id dfs.ChunkID) {
	q, job := &r.host.tidying, tidyJob{r, id}
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.jobs) < maxTidying && !slices.Contains(q.jobs, job) {
		if q.jobs = append(q.jobs, job); len(q.jobs) == 1 {
			r.host.Go(r.host.tidyAll)
		}
	}
}

func (h *Host) tidyAll() {
	q := &h.tidying
	q.mu.Lock()
	for len(q.jobs) > 0 {
		job := q.jobs[0]
		q.mu.Unlock()
		err := h.InTurn(job.replica.role.Load().ctx, func() error {
			_, err := job.replica.tidy(job.id)
			return err
		})
		if err != nil {
			h.Log.Debug("cannot tidy a chunk", "target", job.replica.ID, "chunk", job.id.String(), "err", err)
		}
		q.mu.Lock()
		q.jobs = q.jobs[1:]
	}
	q.mu.Unlock()
}
