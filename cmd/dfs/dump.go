package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/internal/dump"
	"github.com/dfs/dfs/internal/pebbledb"
)

func dumpCommand() *cli.Command {
	return &cli.Command{
		Name:      "dump",
		Usage:     "write the cluster's metadata to a file",
		ArgsUsage: "FILE",
		Description: `The dump shows one moment, or the command fails. It holds neither the files'
bytes nor the keys. FILE is replaced only by a whole dump; "-" is standard output.

Examples:
   dfs dump --cluster head:7300 --key admin.key meta.dump
   dfs dump --dir /srv/dfs meta.dump
   dfs dump --fdb /etc/foundationdb/fdb.cluster - | zstd > meta.dump.zst`,
		Flags:  adminFlags(storeFlags(stringFlag("dir", "", "the `DIR` of a stopped dfs up"), jsonFlag())...),
		Action: runDump,
	}
}

func runDump(c *cli.Context) error {
	source, err := oneOf(c, "cluster", "dir", "fdb")
	if err := cmp.Or(wantArgs(c, 1, 1), err); err != nil {
		return err
	}
	if c.Bool("json") && c.Args().First() == "-" {
		return usageError(c, errJSONOnStream, false)
	}
	use := map[string]func(*cli.Context, func(fdb.Store) error) error{
		"cluster": useRunningStore, "dir": useFolderStore, "fdb": useDatabase,
	}[source]
	var summary dump.Summary
	err = use(c, func(store fdb.Store) error {
		return writeWhole(c, c.Args().First(), func(out io.Writer) (err error) {
			summary, err = dump.Write(c.Context, store, out)
			return err
		})
	})
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return printDumpJSON(c, summary)
	}
	fmt.Fprintf(c.App.ErrWriter, "Dumped %d records of cluster %s.\n", summary.Records, printable(summary.Cluster))
	return nil
}

func printDumpJSON(c *cli.Context, summary dump.Summary) error {
	return printJSON(c, struct {
		Cluster string    `json:"cluster"`
		Time    time.Time `json:"time"`
		Records uint64    `json:"records"`
	}{summary.Cluster, summary.Time.UTC().Truncate(time.Second), summary.Records}) // A dump keeps no finer time.
}

// writeWhole gives path all that write writes, on disk, or leaves it as it was. A
// pipe or a device gets it as it comes.
func writeWhole(c *cli.Context, path string, write func(io.Writer) error) error {
	if path == "-" {
		return write(c.App.Writer)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		out, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(write(out), out.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := checkReplaceable(path); err != nil {
		return err
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".dfs-dump-*") // private: it names every file
	if err != nil {
		return err
	}
	if err = cmp.Or(write(draft), draft.Sync(), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	return pebbledb.SyncDir(vfs.Default, filepath.Dir(path))
}

// checkReplaceable keeps a slip of the hand from destroying a key, say.
func checkReplaceable(path string) error {
	old, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer old.Close()
	if info, err := old.Stat(); err != nil || info.Size() == 0 {
		return err
	}
	if _, err := dump.NewReader(old); err != nil {
		return fmt.Errorf("will not replace %s: %w", printable(path), err)
	}
	return nil
}
