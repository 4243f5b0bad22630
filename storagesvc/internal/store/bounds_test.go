package store

import (
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/dfs/dfs/internal/chunk"
	"github.com/dfs/dfs/internal/dfs"
)

// A watchedFS counts the data files that are open, and those that were closed
// with writes that had not been synced.
type watchedFS struct {
	vfs.FS
	open, closedDirty atomic.Int64
}

type watchedFile struct {
	vfs.File
	fs    *watchedFS
	dirty atomic.Bool
}

func (fs *watchedFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := fs.FS.OpenReadWrite(name, category, opts...)
	if err != nil || !strings.HasSuffix(name, dataSuffix) {
		return f, err
	}
	fs.open.Add(1)
	return &watchedFile{File: f, fs: fs}, nil
}

func (f *watchedFile) WriteAt(p []byte, offset int64) (int, error) {
	f.dirty.Store(true)
	return f.File.WriteAt(p, offset)
}

func (f *watchedFile) SyncData() error {
	f.dirty.Store(false)
	return f.File.SyncData()
}

func (f *watchedFile) Close() error {
	if f.fs.open.Add(-1); f.dirty.Load() {
		f.fs.closedDirty.Add(1)
	}
	return f.File.Close()
}

func TestOpenDataFilesAreBounded(t *testing.T) {
	fs := &watchedFS{FS: vfs.Default}
	opts := testOptions(fs, 0)
	opts.FilePages = 1
	s, _ := openNew(t, opts)
	defer s.Close()
	want := model{}
	for tag := uint64(1); tag <= 20; tag++ {
		k := Key{1, dfs.ChunkID{Inode: dfs.InodeID(tag)}}
		put(t, s, k, tag)
		want[k] = content{tag, map[uint32]uint64{0: tag}}
		if tag%4 == 0 {
			must(t, s.Sync())
		}
	}
	if got := contents(t, s); !got.equal(want) {
		t.Errorf("have %v, want %v", got, want)
	}
	if open := fs.open.Load(); open > int64(opts.OpenFiles) {
		t.Errorf("%d data files are open, and the limit is %d", open, opts.OpenFiles)
	}
	if n := fs.closedDirty.Load(); n > 0 {
		t.Errorf("%d data files were closed before their sync", n)
	}
}

func TestDeletedTargetsAreForgotten(t *testing.T) {
	s, _ := openNew(t, testOptions(vfs.Default, 0))
	defer s.Close()
	for target := range dfs.TargetID(10) {
		put(t, s, Key{Target: target}, 1)
		must(t, s.Delete(target, dfs.ChunkID{}, chunk.LastID))
	}
	must(t, s.Checkpoint())
	if n := len(s.lastEdit) + len(s.Usage().Targets); n > 0 {
		t.Errorf("an empty store has %d records of targets", n)
	}
}
