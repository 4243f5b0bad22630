package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/setup"
	"github.com/dfs/dfs/mgmtd"
)

func initCommand() *cli.Command {
	return &cli.Command{
		Name:  "init",
		Usage: "make a cluster in FoundationDB",
		Description: `Makes an empty file system and writes its two keys. Services need admin.key,
and mounts client.key. If it is interrupted, run it again.

Example:
   dfs init --fdb /etc/foundationdb/fdb.cluster --dir /etc/dfs`,
		Flags:  storeFlags(append(newClusterFlags(), stringFlag("dir", "", "write the keys into `KEYDIR`"), jsonFlag())...),
		Action: runInit,
	}
}

func runInit(c *cli.Context) error {
	dir, err := required(c, "dir")
	if err := cmp.Or(wantArgs(c, 0, 0), err); err != nil {
		return err
	}
	store, err := openStore(c)
	if err != nil {
		return err
	}
	defer store.Close()

	ctx, cancel := context.WithTimeout(c.Context, adminTimeout)
	defer cancel()
	err = setup.Init(ctx, store, dir, setup.Options{Replicas: c.Int("replicas"), EncryptData: c.Bool("encrypt-data")})
	if errors.Is(err, dfs.ErrExists) {
		return fmt.Errorf("the database's prefix %q is taken: %w; give a further cluster its own --prefix", c.String("prefix"), err)
	}
	if err != nil {
		return err
	}
	adminKey, clientKey := filepath.Join(dir, setup.AdminKeyFile), filepath.Join(dir, setup.ClientKeyFile)
	if c.Bool("json") {
		return printJSON(c, map[string]string{"admin_key": adminKey, "client_key": clientKey})
	}
	fmt.Fprintf(c.App.Writer, "Made the cluster. Start `dfs mgmtd`, `dfs meta` and `dfs storage` with %s, and mount with %s.\n",
		printable(adminKey), printable(clientKey))
	return nil
}

// newClusterFlags are the choices that are made when a cluster is formatted.
func newClusterFlags() []cli.Flag {
	return []cli.Flag{
		&cli.IntFlag{
			Name: "replicas", Value: setup.DefaultReplicas, Base: 10, EnvVars: envOf("replicas"), Usage: "keep `N` copies of each chunk",
			Action: func(_ *cli.Context, n int) error { return mgmtd.CheckReplicas(n) },
		},
		&cli.BoolFlag{Name: "encrypt-data", EnvVars: envOf("encrypt-data"), Usage: "encrypt files' bytes on the network, as metadata always is"},
	}
}
