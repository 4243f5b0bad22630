package server

import (
	"context"
	"sync"

	"github.com/dfs/dfs/metasvc/internal/namespace"
)

// serialBlock is how many inode ids one synced transaction reserves.
const serialBlock = 1 << 18

// serials hands out the serial numbers of new inodes.
type serials struct {
	mu        sync.Mutex // held across a reservation
	next, end uint64
}

func (s *serials) take(ctx context.Context, store *namespace.Store) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == s.end {
		first, err := store.ReserveSerials(ctx, serialBlock)
		if err != nil {
			return 0, err
		}
		s.next, s.end = first, first+serialBlock
	}
	s.next++
	return s.next - 1, nil
}
