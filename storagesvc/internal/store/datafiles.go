package store

import (
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/pebbledb"
)

const (
	dataSuffix = ".dat"

	// writebackBytes is how much is written before the disk is set to work on it.
	writebackBytes = 2 << 20

	// minUncachedBytes is the least that is worth a disk write of its own.
	minUncachedBytes = 256 << 10

	// punchPages bounds one hole, since writes to the file wait for it.
	punchPages = 4096
)

// dataFiles are a store's data files. They are opened on first use. One page keeps
// a file alive, so there can be many more than the disk's size suggests.
type dataFiles struct {
	fs      vfs.FS
	dir     string
	maxOpen int
	io      IO

	alwaysCached atomic.Bool // the kernel or the file system lacks RWF_DONTCACHE
	unflushed    atomic.Int64
	writeback    chan fileNumber

	mu       sync.Mutex
	open     map[fileNumber]*dataFile
	unsynced map[fileNumber]struct{}
	syncing  map[fileNumber]struct{} // taken from unsynced by the sync under way
	dirDirty bool
}

// A dataFile counts its users, so that its descriptor is not closed, and its
// number given to another file, under a sendfile.
type dataFile struct {
	vfs.File
	users atomic.Int32 // dataFiles.open is one
}

func newDataFiles(fs vfs.FS, dir string, maxOpen int) *dataFiles {
	return &dataFiles{
		fs:        fs,
		dir:       dir,
		maxOpen:   maxOpen,
		writeback: make(chan fileNumber, 1),
		open:      map[fileNumber]*dataFile{},
		unsynced:  map[fileNumber]struct{}{},
	}
}

func (d *dataFiles) path(n fileNumber) string {
	return d.fs.PathJoin(d.dir, numberedName(uint64(n), dataSuffix))
}

func (d *dataFiles) acquire(n fileNumber, create bool) (*dataFile, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := d.open[n]
	if f == nil {
		_, err := d.fs.Stat(d.path(n))
		if create && errors.Is(err, fs.ErrNotExist) {
			d.dirDirty = true
		} else if err != nil {
			return nil, err
		}
		d.makeRoomLocked()
		file, err := d.fs.OpenReadWrite(d.path(n), vfs.WriteCategoryUnspecified)
		if err != nil {
			return nil, err
		}
		f = &dataFile{File: file}
		f.users.Store(1)
		d.open[n] = f
	}
	f.users.Add(1)
	return f, nil
}

// makeRoomLocked closes idle files, at random, until another may be opened. One
// with unsynced writes stays, or the kernel could forget that it failed to write them.
func (d *dataFiles) makeRoomLocked() {
	for n, f := range d.open {
		if len(d.open) < d.maxOpen {
			return
		}
		_, unsynced := d.unsynced[n]
		_, syncing := d.syncing[n]
		if !unsynced && !syncing && f.users.Load() == 1 {
			delete(d.open, n)
			f.release()
		}
	}
}

func (f *dataFile) release() {
	if f.users.Add(-1) == 0 {
		_ = f.Close() // whatever matters in it has been synced
	}
}

// use runs op on a file that exists.
func (d *dataFiles) use(n fileNumber, op func(vfs.File) error) error {
	f, err := d.acquire(n, false)
	if err != nil {
		return err
	}
	defer f.release()
	return op(f.File)
}

func (d *dataFiles) read(at Addr, buf []byte) error {
	d.io.ReadBytes.Add(uint64(len(buf)))
	return d.use(at.file(), func(f vfs.File) error {
		if n, err := f.ReadAt(buf, at.offset()); n < len(buf) {
			return err
		}
		return nil
	})
}

func (d *dataFiles) write(at Addr, data []byte, uncached bool) error {
	f, err := d.acquire(at.file(), true)
	if err != nil {
		return err
	}
	defer f.release()
	done := 0
	if uncached && len(data) >= minUncachedBytes && !d.alwaysCached.Load() && f.Fd() != vfs.InvalidFd {
		// This also starts the writeback. Any failure is left for the plain write to meet.
		n, err := unix.Pwritev2(int(f.Fd()), [][]byte{data}, at.offset(), unix.RWF_DONTCACHE)
		if done = max(n, 0); errors.Is(err, errors.ErrUnsupported) {
			d.alwaysCached.Store(true)
		}
	}
	if done < len(data) {
		if _, err := f.WriteAt(data[done:], at.offset()+int64(done)); err != nil {
			return err
		}
	}
	d.io.WriteBytes.Add(uint64(len(data)))
	d.touch(at.file())
	if d.unflushed.Add(int64(len(data)-done)) >= writebackBytes {
		select {
		case d.writeback <- at.file():
			d.unflushed.Store(0)
		default:
		}
	}
	return nil
}

// touch has the next sync cover a file.
func (d *dataFiles) touch(n fileNumber) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unsynced[n] = struct{}{}
}

// writebackLoop keeps the disk busy while data arrives, so that a sync finds
// little left to do.
func (d *dataFiles) writebackLoop(stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case n := <-d.writeback:
			// This waits for nothing, so it leaves any error for the sync to find.
			_ = d.use(n, func(f vfs.File) error {
				return unix.SyncFileRange(int(f.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
			})
		}
	}
}

// sync takes every finished write to disk. Calls must not overlap.
func (d *dataFiles) sync() error {
	d.mu.Lock()
	unsynced, dirDirty := d.unsynced, d.dirDirty
	d.unsynced, d.syncing, d.dirDirty = map[fileNumber]struct{}{}, unsynced, false
	d.mu.Unlock()
	defer func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.syncing = nil
	}()
	for n := range unsynced {
		if err := d.use(n, vfs.File.SyncData); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if dirDirty {
		return pebbledb.SyncDir(d.fs, d.dir)
	}
	return nil
}

// A holePuncher is a file without a descriptor that can still free a range.
type holePuncher interface {
	PunchHole(offset, length int64) error
}

// punch frees addresses within one file.
func (d *dataFiles) punch(addrs dfs.Span) error {
	n := Addr(addrs.Start).file()
	defer d.touch(n)
	return d.use(n, func(f vfs.File) (err error) {
		for at := addrs.Start; at < addrs.End && err == nil; at += punchPages {
			offset, length := Addr(at).offset(), int64(min(punchPages, addrs.End-at))*dfs.PageSize
			if p, ok := f.(holePuncher); ok {
				err = p.PunchHole(offset, length)
			} else if f.Fd() != vfs.InvalidFd {
				err = unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
			}
		}
		return err
	})
}

// remove deletes a file. It is held open meanwhile, so that the slow part, which
// is freeing its blocks, happens outside the lock.
func (d *dataFiles) remove(n fileNumber) error {
	f, err := d.acquire(n, false)
	if err != nil {
		return err
	}
	defer f.release()
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.open, n)
	delete(d.unsynced, n)
	f.release()
	d.dirDirty = true
	return d.fs.Remove(d.path(n))
}

func (d *dataFiles) close() (err error) {
	for _, f := range d.open {
		err = errors.Join(err, f.Close())
	}
	return err
}

// evict drops a file's clean pages from the cache, so that reads show what the
// disk holds.
func evict(f vfs.File) {
	if f.Fd() != vfs.InvalidFd {
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) // only a bad descriptor fails
	}
}
