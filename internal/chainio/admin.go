package chainio

import (
	"context"
	"fmt"
	"slices"

	"github.com/dfs/dfs/internal/chunk"
	"github.com/dfs/dfs/internal/datawire"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
)

// A Cut takes bytes out of a file: to its end for a truncate, or else a hole.
type Cut struct {
	Inode      dfs.InodeID
	Generation dfs.Generation
	ChunkSize  uint64
	Span       dfs.Span
}

// Cut makes the bytes read as zeros and frees their space, and is on disk when it
// returns. From then on the chain refuses writes of an older generation, and
// ignores cuts of this one or an older. It needs the admin key.
func (c *Client) Cut(ctx context.Context, chain dfs.ChainID, cut Cut) error {
	if !dfs.ValidChunkSize(cut.ChunkSize) {
		return fmt.Errorf("chunk size %d: %w", cut.ChunkSize, dfs.ErrInvalid)
	}
	_, err := c.atHead(ctx, chain, func(to datawire.Route) datawire.Message {
		return &datawire.Cut{Route: to, Inode: cut.Inode, Generation: cut.Generation, ChunkSize: cut.ChunkSize, Span: cut.Span}
	})
	if err != nil {
		return fmt.Errorf("cut %v of inode %d on chain %d: %w", cut.Span, cut.Inode, chain, err)
	}
	return nil
}

// Remove deletes all that a chain has of some files, and is on disk when it
// returns. It needs the admin key.
func (c *Client) Remove(ctx context.Context, chain dfs.ChainID, inodes []dfs.InodeID) error {
	for batch := range slices.Chunk(inodes, datawire.MaxInodes) {
		_, err := c.atHead(ctx, chain, func(to datawire.Route) datawire.Message {
			return &datawire.Remove{Route: to, Inodes: batch}
		})
		if err != nil {
			return fmt.Errorf("remove %d files on chain %d: %w", len(inodes), chain, err)
		}
	}
	return nil
}

// A ChunkInfo sums up one replica of a chunk. Identical replicas have equal ones.
type ChunkInfo = chunk.Info

// List returns a target's chunks in order, whatever its state. A file that has
// been cut has one more, with no pages, at [chunk.GenerationIndex]. It needs the
// admin key.
func (c *Client) List(ctx context.Context, chain dfs.ChainID, target dfs.TargetID) ([]ChunkInfo, error) {
	var all []ChunkInfo
	err := c.Walk(ctx, chain, target, func(page []ChunkInfo) error {
		all = append(all, page...)
		return nil
	})
	return all, err
}

// Walk is List a page at a time. It stops at visit's first error. If the chain
// does not have the target, or no longer, the error is [dfs.ErrNotFound].
func (c *Client) Walk(ctx context.Context, chain dfs.ChainID, target dfs.TargetID, visit func([]ChunkInfo) error) error {
	for from := (dfs.ChunkID{}); ; {
		var page datawire.Infos
		k := call{Client: c, chain: chain}
		err := k.retry(ctx, func(r route) error {
			i := slices.IndexFunc(r.Targets, func(t routing.Target) bool { return t.ID == target })
			if i < 0 {
				return dfs.ErrNotFound
			}
			t := r.Targets[i]
			if err := c.pool.Call(ctx, r.current, r.peer(t), headPatience, &datawire.List{Route: r.to(t), From: from}, &page); err != nil {
				return k.failed(t, err)
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("list target %d of chain %d: %w", target, chain, err)
		}
		if err := visit(page); err != nil || len(page) < datawire.MaxInfos || page[len(page)-1].ID == chunk.LastID {
			return err
		}
		from = chunk.Next(page[len(page)-1].ID)
	}
}

// Stats says what a node has done since it started.
type Stats = datawire.Counters

// Stats asks a node for its counters. It needs the admin key.
func (c *Client) Stats(ctx context.Context, node dfs.NodeID) (Stats, error) {
	var backoff datawire.Backoff
	for {
		var stats Stats
		peer := datawire.PeerOf(c.watcher.Current(), node)
		err := c.pool.Call(ctx, c.life, peer, headPatience, &datawire.Stats{}, &stats)
		if err == nil {
			return stats, nil
		}
		if backoff.Wait(ctx, c.life); datawire.IsFailure(err) || ctx.Err() != nil || c.life.Err() != nil {
			return Stats{}, fmt.Errorf("ask node %s for its counters: %w", routing.NodeName(node), err)
		}
	}
}
