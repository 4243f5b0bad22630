package client_test

import (
	"io/fs"
	"testing"

	"github.com/dfs/dfs/fuse/client"
	"github.com/dfs/dfs/fuse/internal/vfs"
	"github.com/dfs/dfs/internal/dfs"
)

// A grownFile has one uncommitted byte, and its attributes are lent.
type grownFile struct {
	*fixture
	writer *fakeMount
	id     dfs.InodeID
	handle *vfs.Handle
}

func newGrownFile(t *testing.T) grownFile {
	x := newFixture(t)
	m := x.mount()
	entry, _, err := m.Make(x.ctx, m.dir, "file", vfs.Creation{Mode: 0o100644, Write: true})
	x.check(err)
	handle, err := m.Open(entry.Inode, true)
	x.check(err)
	t.Cleanup(handle.Release)
	f := grownFile{x, m, entry.Inode, handle}
	f.growTo(1)
	m.kernel.attrDrops.Store(0)
	f.lend()
	return f
}

func (f grownFile) growTo(size uint64) {
	_, err := f.handle.Write(f.ctx, size-1, []byte{1}, vfs.WriteOptions{})
	f.check(err)
}

func (f grownFile) lend() {
	if a, err := f.writer.Stat(f.ctx, f.id); err != nil || a.Lifetime == 0 {
		f.Errorf("the attributes are lent for %v: %v", a.Lifetime, err)
	}
}

// sizeElsewhere takes one question to the writer.
func (f grownFile) sizeElsewhere() uint64 { return f.lookup(f.mount(), f.writer.dir, "file").Size }

func TestSlowWithdrawalDoesNotEndALaterLoan(t *testing.T) {
	f := newGrownFile(t)
	kernel := &f.writer.kernel
	kernel.duringDrop.Store(new(func() {
		f.sizeElsewhere() // withdraws them too
		f.lend()
	}))
	f.sizeElsewhere()
	before := kernel.attrDrops.Load()
	f.check(f.dial().SetAttrs(f.ctx, f.dir+"file", client.Attrs{Mode: new(fs.FileMode(0o600))}))
	if before < 2 || kernel.attrDrops.Load() == before {
		t.Errorf("%d withdrawals before another client's chmod, and %d after", before, kernel.attrDrops.Load())
	}
}

func TestOthersHearOfNoLengthPastTheOneThatIsLent(t *testing.T) {
	f := newGrownFile(t)
	kernel := &f.writer.kernel
	kernel.duringDrop.Store(new(func() {
		f.lend()
		f.growTo(2)
	}))
	if size := f.sizeElsewhere(); size != 1 && kernel.attrDrops.Load() < 2 {
		t.Errorf("another client sees the length %d, and the kernel has 1", size)
	}
}

// The kernel takes the length from the answer to a chmod when its caller wakes.
func TestGrowthIsShownAgainAfterAChangeOfAttributes(t *testing.T) {
	f := newGrownFile(t)
	_, err := f.writer.SetAttr(f.ctx, f.id, vfs.Change{Mode: new(uint32(0o644))})
	f.check(err)
	other := f.open(f.dial(), "file")
	f.write(other, 1, "more")
	f.check(other.Close(f.ctx))
	f.lend()
	before := f.writer.kernel.raises.Load()
	if f.lend(); f.writer.kernel.raises.Load() == before {
		t.Error("the client counts on a length that the chmod may have undone")
	}
}

func TestMoveIsNoticedAlthoughAnotherLinkWasLookedUpSince(t *testing.T) {
	x := newFixture(t)
	other, m := x.dial(), x.mount()
	x.writeFile(other, "old", "")
	id := x.lookup(m, m.dir, "old").Inode
	_, err := m.Link(x.ctx, id, m.dir, "link")
	x.check(err)
	if m.HasMoved(x.ctx, id) {
		t.Error("a second link counts as a move")
	}
	x.check(other.Rename(x.ctx, x.dir+"old", x.dir+"new"))
	if !x.lookup(m, m.dir, "new").Elsewhere || !m.HasMoved(x.ctx, id) {
		t.Error("the move is missed")
	}
}
