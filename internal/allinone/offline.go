package allinone

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/fdb/embedded"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/setup"
)

// loadingDir is the store while it is being filled. With it and no label, a folder
// is not one that `dfs up` would format.
const loadingDir = "meta.loading"

// UseStore runs use on the metadata of a cluster's folder that is not running.
func UseStore(dir string, log *slog.Logger, use func(fdb.Store) error) error {
	f, err := openFolder(dir)
	if err != nil {
		return err
	}
	if f.label == nil {
		return errors.Join(fmt.Errorf("%s holds no cluster", dir), f.close())
	}
	// Opening the store makes files. If they stayed root's, a dfs up that runs as another user could not start.
	return errors.Join(useStore(f.join(storeDir), log, use), returnToOwner(f.join(storeDir)), f.close())
}

func useStore(path string, log *slog.Logger, use func(fdb.Store) error) error {
	store, err := embedded.Open(path, embedded.Options{Logger: log})
	if err != nil {
		return err
	}
	return errors.Join(use(setup.DefaultPrefix.In(store)), store.Close())
}

// FillStore gives a cluster's folder the metadata that it lacks, by running fill
// on an empty store. The folder must hold that cluster's admin key. The store takes
// its place only if fill succeeds.
func FillStore(dir, cluster string, log *slog.Logger, fill func(fdb.Store) error) (err error) {
	handle, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	f := &folder{path: dir, dir: handle}
	defer func() { err = errors.Join(err, f.close()) }()
	// A folder without metadata does not pass inspection, and is what is wanted here.
	if err := f.inspect(); f.names == nil && err != nil || errors.Is(err, dfs.ErrVersion) {
		return err
	}
	if err := f.checkFillable(cluster); err != nil {
		return err
	}

	loading := f.join(loadingDir)
	if err := cmp.Or(os.RemoveAll(loading), os.Mkdir(loading, 0o700), f.dir.Sync()); err != nil {
		return err
	}
	if err := useStore(loading, log, fill); err != nil {
		return errors.Join(err, os.RemoveAll(loading))
	}
	if err := f.writeLabel(label{Format: folderFormat, Cluster: cluster, Nodes: f.countNodes()}); err != nil {
		return err
	}
	// Unlike os.Rename, this replaces an empty folder.
	if err := unix.Rename(loading, f.join(storeDir)); err != nil {
		return fmt.Errorf("rename %s to %s: %w", loading, storeDir, err)
	}
	return f.dir.Sync()
}

func (f *folder) checkFillable(cluster string) error {
	switch stored, err := os.ReadDir(f.join(storeDir)); {
	case len(stored) > 0:
		return dfs.ErrExists.Errorf("%s already has metadata: to replace it, first move %s elsewhere", f.path, f.join(storeDir))
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	}
	key, err := keys.Load(f.join(setup.AdminKeyFile))
	if err != nil {
		return fmt.Errorf("a dump holds no keys, so the folder must have its cluster's: %w", err)
	}
	return cmp.Or(key.RequireCluster(cluster, "the dump"), key.Require(keys.Admin))
}

// countNodes returns how many storage nodes the folder runs: as many as its label
// says, or else as it has folders for.
func (f *folder) countNodes() (nodes int) {
	if f.label != nil && f.label.Cluster != "" && f.label.Nodes >= 0 {
		return f.label.Nodes
	}
	for _, name := range f.names {
		if number, ok := strings.CutPrefix(name, nodePrefix); ok {
			n, _ := strconv.Atoi(number) // zero if it is something else
			nodes = max(nodes, n)
		}
	}
	return nodes
}
