package main

import (
	"errors"
	"log/slog"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/fdb/foundation"
	"github.com/dfs/dfs/fdb/remote"
	"github.com/dfs/dfs/internal/allinone"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/routing"
	"github.com/dfs/dfs/internal/setup"
	"github.com/dfs/dfs/internal/wire"
)

// storeFlags are the flags that openStore reads, followed by a command's own.
func storeFlags(own ...cli.Flag) []cli.Flag {
	return append([]cli.Flag{
		stringFlag("fdb", "", "FoundationDB's `CLUSTERFILE`"),
		stringFlag("prefix", string(setup.DefaultPrefix), "keep the metadata under the keys dfs/`NAME`/, so that clusters can share a database"),
	}, own...)
}

// openStore opens a cluster's part of FoundationDB.
func openStore(c *cli.Context) (fdb.Store, error) {
	clusterFile, err := required(c, "fdb")
	if err != nil {
		return nil, err
	}
	prefix, err := setup.ParsePrefix(c.String("prefix"))
	if err != nil {
		return nil, err
	}
	store, err := foundation.Open(c.Context, clusterFile)
	if err != nil {
		return nil, err
	}
	return prefix.In(store), nil
}

func warnings(c *cli.Context) *slog.Logger {
	return slog.New(slog.NewTextHandler(c.App.ErrWriter, &slog.HandlerOptions{Level: slog.LevelWarn}))
}

func useFolderStore(c *cli.Context, use func(fdb.Store) error) error {
	return allinone.UseStore(c.String("dir"), warnings(c), use)
}

func useDatabase(c *cli.Context, use func(fdb.Store) error) error {
	store, err := openStore(c)
	if err != nil {
		return err
	}
	return errors.Join(use(store), store.Close())
}

func useRunningStore(c *cli.Context, use func(fdb.Store) error) error {
	return useCluster(c, func(_ *routing.Watcher, _ *keys.Key, store fdb.Store) error { return use(store) })
}

// useCluster reaches the running cluster that adminFlags name, and its store.
func useCluster(c *cli.Context, use func(*routing.Watcher, *keys.Key, fdb.Store) error) error {
	cluster, err := connect(c)
	if err != nil {
		return err
	}
	defer cluster.Close()
	key, err := loadKey(c)
	if err != nil {
		return err
	}
	store, err := remote.Open(c.Context, key, func() []*wire.MetaServer { return cluster.Current().MetaServers() })
	if err != nil {
		return err
	}
	return errors.Join(use(cluster, key, store), store.Close())
}
