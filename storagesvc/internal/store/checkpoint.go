package store

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/dfs/dfs/internal/dfs"
)

// A checkpoint starts early at these, and writers wait for one at maxChangedBytes.
const (
	dueChangedBytes = 8 << 20
	dueGarbagePages = 64 << 10
	maxChangedBytes = 32 << 20
)

// Sync returns once every committed change is on disk. Concurrent calls share
// the work.
func (s *Store) Sync() error {
	s.mu.Lock()
	want := s.state.Seq
	s.mu.Unlock()
	return s.syncTo(want)
}

// SyncTarget is Sync for one target's changes. It is free if they are on disk.
func (s *Store) SyncTarget(target dfs.TargetID) error {
	s.mu.Lock()
	want := s.lastEdit[target]
	s.mu.Unlock()
	return s.syncTo(want)
}

func (s *Store) syncTo(want uint64) error {
	if s.synced.Load() >= want {
		return s.Err()
	}
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	if err := s.Err(); err != nil || s.synced.Load() >= want {
		return err
	}
	defer s.files.io.synced(time.Now())
	s.logMu.Lock()
	covered, j := s.state.Seq, s.journal
	s.logMu.Unlock()
	if err := s.files.sync(); err != nil {
		return s.Fail(err)
	}
	if err := s.mark(covered); err != nil {
		return err
	}
	if err := j.file.SyncData(); err != nil {
		return s.Fail(err)
	}
	s.synced.Store(covered)
	return s.Err()
}

// mark notes that the pages of records up to seq are on disk. Recovery then takes
// a bad one for rot, to be repaired, and not for the place where the power failed.
func (s *Store) mark(seq uint64) error {
	s.logMu.Lock()
	defer s.logMu.Unlock()
	if s.Err() == nil {
		if err := s.append(&record{Synced: seq}); err != nil {
			return s.Fail(err)
		}
	}
	return s.Err()
}

func (s *Store) checkpointLoop() {
	tick := time.NewTicker(s.opts.CheckpointInterval)
	defer tick.Stop()
	for {
		select {
		case <-s.stop:
			return
		case <-tick.C:
		case <-s.wake:
		}
		if s.adjustBallast(); s.Checkpoint() != nil {
			return
		}
	}
}

func (s *Store) wakeIfDueLocked() {
	if s.memory.changedBytes > dueChangedBytes || s.space.doomed > dueGarbagePages {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

// throttle bounds memory when changes come faster than checkpoints take them.
func (s *Store) throttle() {
	s.mu.Lock()
	over := s.memory.changedBytes > maxChangedBytes
	s.mu.Unlock()
	if over {
		_ = s.Checkpoint() // the change will meet the same failure
	}
}

// A snapshot is the store at the moment of a checkpoint.
type snapshot struct {
	seq     uint64
	state   []byte
	entries []Entry
	garbage dfs.Spans
	empty   map[fileNumber]bool // files of garbage that hold nothing else
}

// Checkpoint moves all changes into the index, and frees superseded pages.
func (s *Store) Checkpoint() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	s.mu.Lock()
	stale := s.stale
	s.mu.Unlock()
	s.logMu.Lock()
	old, full := s.journal, s.journal.size >= s.opts.JournalBytes
	s.logMu.Unlock()
	if err := s.Err(); err != nil || !stale {
		return err
	}
	next := old
	if full {
		var err error
		if next, err = s.createJournal(old.number + 1); err != nil {
			return s.Fail(err)
		}
	}
	snap, err := s.syncSnapshot(next)
	if full {
		defer old.close() //nolint:errcheck // it has been synced, or the store has failed
	}
	if err == nil {
		err = s.writeIndex(snap.entries, snap.state)
	}
	if err == nil && full {
		err = s.removeJournalsBefore(next.number)
	}
	if err != nil {
		return s.Fail(err)
	}
	s.mu.Lock()
	s.memory.stored(snap.entries)
	maps.DeleteFunc(s.lastEdit, func(_ dfs.TargetID, seq uint64) bool { return seq <= snap.seq })
	s.mu.Unlock()
	return s.free(snap)
}

// syncSnapshot goes over to a journal, which may be the present one, and takes
// everything before that to disk.
func (s *Store) syncSnapshot(next *journal) (*snapshot, error) {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.logMu.Lock()
	s.mu.Lock()
	old := s.journal
	s.journal = next
	snap := s.snapshotLocked()
	s.mu.Unlock()
	s.logMu.Unlock()
	// The failure is set under syncMu, before another sync could pass over it.
	if err := s.Err(); err != nil {
		return nil, err
	}
	defer s.files.io.synced(time.Now())
	if err := s.files.sync(); err != nil {
		return nil, s.Fail(err)
	}
	if s.synced.Load() < snap.seq {
		// Should the index lose this checkpoint, the pages that it punches out must
		// not be taken for the place where the power failed.
		if err := s.mark(snap.seq); err != nil {
			return nil, err
		}
	}
	// Later records can be synced before the index is, and need these before them.
	if s.synced.Load() < snap.seq || old != next {
		if err := old.file.SyncData(); err != nil {
			return nil, s.Fail(err)
		}
	}
	return snap, nil
}

func (s *Store) snapshotLocked() *snapshot {
	snap := &snapshot{seq: s.state.Seq, garbage: union(s.space.garbage), empty: map[fileNumber]bool{}}
	s.space.garbage, s.stale = nil, false
	s.memory.changed.Ascend(func(e Entry) bool {
		snap.entries = append(snap.entries, e)
		return true
	})
	for _, addrs := range snap.garbage {
		n := Addr(addrs.Start).file()
		snap.empty[n] = n < s.state.Frontier.file() && s.state.FilePages[n] == 0 && !s.space.loose.Overlaps(n.addrs())
	}
	state := s.state
	state.Journal, state.JournalOffset = s.journal.number, uint64(s.journal.size)
	state.Unused = union(slices.Concat(snap.garbage, s.space.loose))
	snap.state = state.encode()
	return snap
}

// free gives a stored snapshot's garbage back to the file system.
func (s *Store) free(snap *snapshot) error {
	s.syncMu.Lock()
	s.synced.Store(max(s.synced.Load(), snap.seq))
	s.syncMu.Unlock()

	var later []dfs.Span
	for _, addrs := range snap.garbage {
		var err error
		if n := Addr(addrs.Start).file(); snap.empty[n] {
			err = s.files.remove(n)
		} else {
			err = s.files.punch(addrs)
		}
		switch {
		case err == nil, errors.Is(err, fs.ErrNotExist):
		case errors.Is(err, syscall.ENOSPC): // splitting an extent can take a block
			later = append(later, addrs)
		case errors.Is(err, errors.ErrUnsupported):
			s.warnOnce.Do(func() {
				s.opts.Logger.Warn("cannot punch holes, so space returns only when a whole data file is empty", "disk", s.dir)
			})
		default:
			return s.Fail(err)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	freed := snap.garbage.Len() - dfs.Spans(later).Len()
	s.space.taken -= freed
	s.space.doomed -= freed
	s.space.garbage, s.stale = append(s.space.garbage, later...), s.stale || len(later) > 0
	return nil
}
