package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:  "status",
		Usage: "say how the cluster is, and what to do about it",
		Description: `Starts with how the cluster is in one sentence, and ends with each problem and
its remedy. The cluster is healthy when every chain is at full strength and none
is moving. A client key is enough.

Example:
   dfs status --cluster 10.0.0.1:7300 --key client.key`,
		Flags: adminFlags(jsonFlag()),
		Action: func(c *cli.Context) error {
			err := adminAction(0, 0, showStatus)(c)
			if errors.Is(err, dfs.ErrUnavailable) {
				return fmt.Errorf("%w (check the address, and that `dfs up` or `dfs mgmtd` runs there)", err)
			}
			return err
		},
	}
}

func showStatus(ctx context.Context, c *cli.Context, w *routing.Watcher) error {
	status, err := fetchStatus(ctx, w)
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return printJSON(c, status)
	}
	status.print(c)
	return nil
}

func (s *clusterStatus) print(c *cli.Context) {
	line := func(label, format string, args ...any) {
		fmt.Fprintf(c.App.Writer, "%-14s%s\n", label, printable(fmt.Sprintf(format, args...)))
	}
	health, up := "healthy", 0
	if !s.Healthy {
		health = "NOT healthy"
	}
	for _, n := range s.Nodes {
		if n.Up {
			up++
		}
	}
	var meta []string
	for _, m := range s.MetaServers {
		meta = append(meta, m.Addr)
	}
	fmt.Fprintf(c.App.Writer, "%s\n\n", printable(s.Summary))
	line("Cluster", "%s is %s (routing %d)", s.Cluster, health, s.Routing)
	line("mgmtd leader", "%s", s.Leader)
	line("Meta servers", "%s", orDash(strings.Join(meta, ", ")))
	line("Storage", "%d of %d nodes up", up, len(s.Nodes))
	line("Chains", "%d: %d degraded, %d unavailable, %d moving", s.Chains.Total, s.Chains.Degraded, s.Chains.Unavailable, s.Chains.Moving)
	line("Space", "%s free of %s", dfs.FormatBytes(s.FreeBytes), dfs.FormatBytes(s.TotalBytes))
	if s.Repair.Copies > 0 {
		line("Catching up", "about %s left, in %d of the copies", dfs.FormatBytes(s.Repair.LeftBytes), s.Repair.Copies)
	}
	line("Clients", "%d", s.Clients)
	if s.Page != "" {
		line("Status page", "%s", s.Page)
	}
	for _, p := range s.Problems {
		fmt.Fprintf(c.App.Writer, "\n%s\n  %s\n", printable(p.What), printable(p.Advice))
	}
}
