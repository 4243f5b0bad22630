package chainio

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/dfs/dfs/internal/chunk"
	"github.com/dfs/dfs/internal/datawire"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
)

// readPatience is how long a replica may be silent before another is asked. It
// doubles with each round, in case all of them are merely slow.
const readPatience = time.Second

// errBadPage means that a page arrived with the wrong checksum. It may be rotten,
// or just have been replaced while it was being sent.
var errBadPage = errors.New("a page failed its checksum")

// Read fills buf with a chunk's bytes from offset on, and with zeros for those
// that were never written. It does not touch buf after it returns.
func (c *Client) Read(ctx context.Context, chain dfs.ChainID, id dfs.ChunkID, offset uint32, buf []byte) error {
	if uint64(offset)+uint64(len(buf)) > dfs.MaxChunkSize {
		return fmt.Errorf("read %d bytes at %d of %v: %w", len(buf), offset, id, dfs.ErrInvalid)
	}
	for len(buf) > 0 {
		part := buf[:min(len(buf), datawire.MaxReadPages*dfs.PageSize-int(offset%dfs.PageSize))]
		k := call{Client: c, chain: chain}
		err := k.atAnyReplica(ctx, id, func(x *datawire.Exchange, to datawire.Route, careful bool) error {
			request := datawire.Read{Route: to, Chunk: id, Range: chunk.Covering(offset, len(part))}
			if careful {
				request.Mode = datawire.ReadChecked
			}
			return read(x.Conn, &request, offset, part)
		})
		if err != nil {
			return fmt.Errorf("read %v on chain %d: %w", id, chain, err)
		}
		offset, buf = offset+uint32(len(part)), buf[len(part):]
	}
	return nil
}

// atAnyReplica runs an exchange with one replica after another until it succeeds.
func (k *call) atAnyReplica(ctx context.Context, id dfs.ChunkID, exchange func(x *datawire.Exchange, to datawire.Route, careful bool) error) error {
	return k.retry(ctx, func(r route) error {
		ask := func(t routing.Target, careful bool) error {
			x, err := k.pool.Begin(ctx, r.current, r.peer(t), readPatience<<min(k.round, 5))
			if err == nil {
				err = exchange(x, r.to(t), careful)
				x.End(err)
			}
			return err
		}
		var corrupt []error
		var scratch [4]replica
		replicas := k.replicas(r, id, scratch[:0])
		for _, candidate := range replicas {
			t, began := candidate.Target, time.Now()
			err := ask(t, false)
			// A page that the disk cannot read breaks the connection instead.
			if errors.Is(err, errBadPage) || err != nil && k.round > 0 && !datawire.IsFailure(err) && !isTimeout(err) {
				err = ask(t, true)
			}
			if err == nil {
				k.chooser.answered(candidate, began, time.Now())
				return nil
			}
			if final := k.failed(t, err); errors.Is(final, dfs.ErrCorrupt) {
				corrupt = append(corrupt, final)
			} else if !errors.Is(final, errAgain) {
				return final
			}
			if ctx.Err() != nil || r.current.Err() != nil {
				return errAgain
			}
			if !datawire.IsFailure(err) {
				k.chooser.suspect(t.Node, r.snap.Number, time.Now())
			}
		}
		if len(corrupt) > 0 && len(corrupt) == len(replicas) {
			return errors.Join(corrupt...)
		}
		return errAgain
	})
}

// replicas appends the targets that serve reads, in the order to ask them.
func (c *Client) replicas(r route, id dfs.ChunkID, all []replica) []replica {
	serving := r.Serving()
	home, homed := datawire.Home(r.Chain, id)
	first := rand.IntN(max(len(serving), 1)) // by lot among equals
	for i := range serving {
		if t := serving[(first+i)%len(serving)]; t.Readable() {
			all = append(all, replica{Target: t, busy: c.pool.Busy(r.peer(t)), timed: homed, cold: homed && t.ID != home})
		}
	}
	c.chooser.order(all, r.snap.Number, time.Now())
	return all
}

func isTimeout(err error) bool {
	var t interface{ Timeout() bool }
	return errors.As(err, &t) && t.Timeout()
}

// A reading is the memory that one read needs.
type reading struct {
	pages datawire.Pages
	edge  [dfs.PageSize]byte // a page of which only part is wanted
}

var readings = sync.Pool{New: func() any { return new(reading) }}

// read makes one request for the bytes of buf, which start at offset.
func read(c *datawire.Conn, request *datawire.Read, offset uint32, buf []byte) error {
	rd := readings.Get().(*reading)
	defer readings.Put(rd)
	if err := c.Call(request, &rd.pages); err != nil {
		return err
	}
	pages := rd.pages
	if n := len(pages); n > 0 && (pages[0].Index < request.Range.First || pages[n-1].Index >= request.Range.End) {
		return fmt.Errorf("%w: pages that were not asked for", datawire.ErrProtocol)
	}
	filled := 0
	for len(pages) > 0 {
		at := int(pages[0].Index)*dfs.PageSize - int(offset)
		clear(buf[filled:max(at, 0)])

		// Whole pages go straight into buf, few enough at a time to be checked
		// while they are still in the processor's cache.
		n := 0
		for at >= 0 && n < min(len(pages), datawire.SegmentPages) &&
			pages[n].Index == pages[0].Index+uint32(n) && at+(n+1)*dfs.PageSize <= len(buf) {
			n++
		}
		into := rd.edge[:]
		if n > 0 {
			into = buf[at : at+n*dfs.PageSize]
		}
		if err := c.ReadPayload(into); err != nil {
			return err
		}
		for i := range max(n, 1) {
			if chunk.Checksum(chunk.Page(into, i)) != pages[i].Sum {
				return errBadPage
			}
		}
		if n == 0 {
			copy(buf[max(at, 0):], into[max(-at, 0):])
		}
		filled, pages = min(at+len(into), len(buf)), pages[max(n, 1):]
	}
	clear(buf[filled:])
	return nil
}

// Extents returns the bytes of a file that a chain stores, rounded out to pages.
func (c *Client) Extents(ctx context.Context, chain dfs.ChainID, inode dfs.InodeID, chunkSize uint64) (dfs.Spans, error) {
	if !dfs.ValidChunkSize(chunkSize) {
		return nil, fmt.Errorf("chunk size %d: %w", chunkSize, dfs.ErrInvalid)
	}
	var all dfs.Spans
	k := call{Client: c, chain: chain}
	err := k.atAnyReplica(ctx, dfs.ChunkID{Inode: inode}, func(x *datawire.Exchange, to datawire.Route, _ bool) error {
		all = nil
		err := x.Send(&datawire.Extents{Route: to, Inode: inode, ChunkSize: chunkSize})
		for err == nil {
			var kind datawire.Kind
			if kind, err = x.Next(); err != nil {
				break
			}
			if kind != datawire.KindSpans {
				return x.Decode(&datawire.Done{})
			}
			var spans datawire.Spans
			err = x.Decode(&spans)
			for _, s := range spans {
				all.Add(s)
			}
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("list the extents of inode %d on chain %d: %w", inode, chain, err)
	}
	return all, nil
}
