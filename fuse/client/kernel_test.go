package client_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dfs/dfs/fuse/internal/vfs"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/testcluster"
)

// A fakeKernel lets go of everything at once.
type fakeKernel struct {
	lowered []uint64 // the lengths that it was given
	dropped sync.Map // of names, in whichever folder

	raises, attrDrops atomic.Int32
	duringDrop        atomic.Pointer[func()] // runs once, in the next DropAttr
}

func (*fakeKernel) DropPages(dfs.InodeID, dfs.Span) {}
func (*fakeKernel) BeginRaise(dfs.InodeID, uint64)  {}
func (*fakeKernel) Prune([]dfs.InodeID) bool        { return true }

func (k *fakeKernel) DropAttr(dfs.InodeID) bool {
	k.attrDrops.Add(1)
	if during := k.duringDrop.Swap(nil); during != nil {
		(*during)()
	}
	return true
}

func (k *fakeKernel) RaiseSize(dfs.InodeID, uint64) { k.raises.Add(1) }

func (k *fakeKernel) DropName(_ dfs.InodeID, name string) { k.dropped.Store(name, true) }

func (k *fakeKernel) LowerSize(_ dfs.InodeID, size uint64) (bool, error) {
	k.lowered = append(k.lowered, size)
	return true, nil
}

const nameLifetime = 500 * time.Millisecond

// A fakeMount is a client that lends to a fakeKernel.
type fakeMount struct {
	*vfs.FS
	kernel fakeKernel
	dir    dfs.InodeID // the fixture's
}

func (x *fixture) mount() *fakeMount {
	x.Helper()
	fs, err := vfs.Dial(x.ctx, vfs.Config{Cluster: x.cfg.Cluster, KeyFile: x.cfg.KeyFile, Logger: x.cfg.Logger})
	x.check(err)
	x.Cleanup(func() { x.check(fs.Close(x.ctx)) })
	m := &fakeMount{FS: fs}
	m.Attach(vfs.KernelConfig{Kernel: &m.kernel, NameLifetime: nameLifetime})
	m.dir = x.lookup(m, dfs.RootInode, strings.Trim(x.dir, "/")).Inode
	return m
}

func (x *fixture) lookup(m *fakeMount, dir dfs.InodeID, name string) vfs.Entry {
	x.Helper()
	entry, err := m.Lookup(x.ctx, dir, name)
	x.check(err)
	return entry
}

// A kernel that has missed a truncation reads far past the end, while the writer
// is filling the file again.
func TestAReadPastTheEndCutsNothingOffTheKernelsLength(t *testing.T) {
	const piece, far = 64 << 10, 1 << 20
	x := newFixture(t)
	writer, m := x.open(x.dial(), "file"), x.mount()
	reader, err := m.Open(x.lookup(m, m.dir, "file").Inode, false)
	x.check(err)
	defer reader.Release()
	kernel := &m.kernel
	for size := piece; size <= 3*piece; size += piece {
		x.write(writer, size-piece, strings.Repeat("x", piece))
		kernel.lowered = nil
		n, err := reader.ReadPages(x.ctx, far, make([]byte, piece), func([]byte) {})
		x.check(err)
		if n != 0 || len(kernel.lowered) != 1 || kernel.lowered[0] != uint64(size) {
			t.Fatalf("a file of %d bytes: read %d, and the kernel was given the lengths %v", size, n, kernel.lowered)
		}
	}
	x.check(writer.Close(x.ctx))
}

// The lookup that precedes a rename brings no token if another client is changing
// that name. Nor does the rename's reply, if another server owns the new folder.
func TestANameRenamedIntoAFolderWithoutATokenIsNotServedStale(t *testing.T) {
	own := testcluster.Start(t, testcluster.Options{MetaServers: 3})
	x := fixtureOn(t, own.Addrs, own.ClientKeyFile)
	other := x.dial()
	for i := range 6 { // Each folder's owner is chosen at random.
		folder, name := fmt.Sprint("folder", i), fmt.Sprint("file", i)
		x.check(other.Mkdir(x.ctx, x.dir+folder, 0o755))
		x.writeFile(other, name, "")
		m := x.mount()
		to := x.lookup(m, m.dir, folder).Inode
		lifetime := x.lookup(m, m.dir, name).NameLifetime
		lent := time.Now()
		x.check(m.Rename(x.ctx, vfs.Move{Dir: m.dir, Name: name, NewDir: to, NewName: name}))
		x.check(other.Remove(x.ctx, x.dir+folder+"/"+name))
		if _, dropped := m.kernel.dropped.Load(name); !dropped && time.Since(lent) < lifetime {
			t.Fatalf("%s/%s is removed, and the kernel still has the name", folder, name)
		}
	}
}
