package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/fuse"
	"github.com/dfs/dfs/internal/allinone"
)

func upCommand() *cli.Command {
	return &cli.Command{
		Name:      "up",
		Usage:     "run a whole cluster in one process, and mount it",
		ArgsUsage: "[MOUNTPOINT]",
		Description: `Runs mgmtd, a meta server and storage nodes. An empty DIR is formatted and gets
admin.key and client.key; later runs need only --dir. With --nodes 0 this is the
head of a cluster that "dfs storage" machines join.

A port may be a range such as 7380-7389, of which the first free one is taken.

Example: dfs up --dir /srv/dfs --http 127.0.0.1:7380 /mnt/dfs`,
		Flags: append([]cli.Flag{
			stringFlag("dir", "", "keep the cluster in `DIR`"),
			stringFlag("listen", "127.0.0.1:7300", "serve mgmtd on `ADDR`, and the rest on free ports of its host"),
			stringFlag("meta-listen", "", "serve metadata on `ADDR` instead of a free port"),
			countFlag("nodes", allinone.DefaultNodes, 0, 256, "run `N` storage nodes"),
			countFlag("meta-servers", 1, 1, 64, "run `N` meta servers"),
			httpFlag(),
			logLevelFlag(),
		}, newClusterFlags()...),
		Action: func(c *cli.Context) error { return unlessSignalled(c.Context, runUp(c)) },
	}
}

func runUp(c *cli.Context) error {
	cfg, err := upConfig(c)
	if err != nil {
		return err
	}
	mountPoint := c.Args().First()
	if c.NArg() > 0 {
		if err := cmp.Or(fuse.CheckMountPoint(mountPoint), checkApart(cfg.Dir, mountPoint)); err != nil {
			return err
		}
	}
	if cfg.Port, err = openPort(c, cfg.Logger); err != nil {
		return err
	}
	defer cfg.Port.Close()
	cluster, err := allinone.Start(c.Context, cfg)
	if err != nil {
		return err
	}
	return errors.Join(serveUp(c, cfg, cluster, mountPoint), cluster.Stop())
}

func upConfig(c *cli.Context) (cfg allinone.Config, err error) {
	cfg = allinone.Config{
		Listen: c.String("listen"), MetaListen: c.String("meta-listen"),
		MetaServers: c.Int("meta-servers"), EncryptData: c.Bool("encrypt-data"),
	}
	if c.IsSet("nodes") {
		cfg.Nodes = new(c.Int("nodes"))
	}
	if c.IsSet("replicas") {
		cfg.Replicas = c.Int("replicas")
	}
	cfg.Dir, err = required(c, "dir")
	if err := cmp.Or(wantArgs(c, 0, 1), err); err != nil {
		return cfg, err
	}
	cfg.Logger, err = newLogger(c, os.Stderr)
	return cfg, err
}

// checkApart refuses a mount that would cover the cluster's own folder, whose
// services would then wait for themselves.
func checkApart(dir, mountPoint string) error {
	if inside, err := filepath.Rel(realPath(mountPoint), realPath(dir)); err == nil && filepath.IsLocal(inside) {
		return fmt.Errorf("a mount on %s would cover the cluster's folder %s: keep them apart", mountPoint, dir)
	}
	return nil
}

// realPath makes path absolute, and follows the links in the part of it that exists.
func realPath(path string) string {
	path, _ = filepath.Abs(path) // empty if the working directory is gone, and then nothing opens
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(realPath(parent), filepath.Base(path))
	}
	return path
}

// serveUp returns at a signal or a service's failure, with the mount written back.
func serveUp(c *cli.Context, cfg allinone.Config, cluster *allinone.Cluster, mountPoint string) error {
	var server *fuse.Server
	if mountPoint != "" {
		options, err := fuse.ParseOptions("")
		if err != nil {
			return err
		}
		server, err = fuse.Mount(c.Context, fuse.Config{
			Cluster: []string{cluster.Addr}, KeyFile: cluster.ClientKeyFile, Dir: mountPoint,
			Options: options, Logger: cfg.Logger.With("service", "mount"), Port: cfg.Port,
		})
		if err != nil {
			return err
		}
	}
	cfg.Port.Ready()
	announceReady(cfg.Logger, "listen", cluster.Addr)
	printWelcome(c.App.Writer, cluster, mountPoint, cfg.Port.URL())

	select {
	case <-c.Done():
	case <-cluster.Failed():
	}
	if server == nil {
		return nil
	}
	return unmount(c.Context, server)
}

func printWelcome(w io.Writer, cluster *allinone.Cluster, mountPoint, page string) {
	dfs, addr := shellWord(os.Args[0]), shellWord(cluster.Addr)
	adminKey, clientKey := shellWord(cluster.AdminKeyFile), shellWord(cluster.ClientKeyFile)
	fmt.Fprintf(w, "\ndfs is up at %s (storage nodes here: %d, replicas: %d)", cluster.Addr, cluster.Nodes, cluster.Replicas)
	if mountPoint == "" {
		fmt.Fprint(w, ". Try:\n\n")
	} else {
		dir := realPath(mountPoint)
		fmt.Fprintf(w, " and mounted on %s. Try:\n\n", printable(dir))
		fmt.Fprintf(w, "  echo hello >%s\n  df -h %s\n  %s stats %[2]s\n", shellWord(filepath.Join(dir, "hello")), shellWord(dir), dfs)
	}
	if cluster.Nodes == 0 {
		fmt.Fprintf(w, "  %s storage --cluster %s --key %s --listen HOST:PORT DISKDIR\n", dfs, addr, adminKey)
	}
	fmt.Fprintf(w, "  %s status --cluster %s --key %s\n", dfs, addr, adminKey)
	fmt.Fprintf(w, "  %s mount --key %s %s MOUNTPOINT\n\n", dfs, clientKey, addr)
	if page != "" {
		fmt.Fprintf(w, "The status page is at %s\n", page)
	}
	fmt.Fprintln(w, "Ctrl-C stops it.")
}
