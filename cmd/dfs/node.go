package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
	"github.com/dfs/dfs/internal/wire"
)

func nodeCommand() *cli.Command {
	return &cli.Command{
		Name:        "node",
		Usage:       "list, drain and remove storage nodes",
		Description: "A NODE is its id, the start of its id, or its address. To add one, run `dfs storage`.",
		Subcommands: []*cli.Command{{
			Name:        "list",
			Usage:       "list the storage nodes and their disks",
			Description: "Example:\n   dfs node list --json",
			Flags:       adminFlags(jsonFlag()),
			Action:      adminAction(0, 0, listNodes),
		}, {
			Name:      "drain",
			Usage:     "move all data off a node",
			ArgsUsage: "NODE",
			Description: `Each copy is made elsewhere before the node gives up its own. A node that is down
is rebuilt from the others at once. The command shows progress until the node is
empty; the drain goes on if it is interrupted, and it is safe to run again.

Example:
   dfs node drain 10.0.0.7:7310`,
			Flags:  adminFlags(jsonFlag(), noWaitFlag(), &cli.BoolFlag{Name: "cancel", Usage: "put the node back to work instead"}),
			Action: adminAction(1, 1, drainNode),
		}, {
			Name:      "remove",
			Usage:     "take a drained node out of the cluster for good",
			ArgsUsage: "NODE",
			Description: `If the node is running, it stops. It can join again only with empty disks.

Example:
   dfs node remove 10.0.0.7:7310`,
			Flags:  adminFlags(jsonFlag()),
			Action: adminAction(1, 1, removeNode),
		}},
	}
}

func noWaitFlag() cli.Flag {
	return &cli.BoolFlag{Name: "no-wait", Usage: "return once it has started"}
}

// findNode returns the node that an argument names. A node in the cluster goes
// before a removed one, which may have had the same address.
func findNode(r *routing.Snapshot, name string) (*routing.Node, error) {
	for _, removed := range []bool{false, true} {
		var found []*routing.Node
		for _, n := range r.Nodes {
			if (n.Duty == routing.Removed) == removed && name != "" && (n.Addr == name || strings.HasPrefix(routing.NodeName(n.ID), name)) {
				found = append(found, n)
			}
		}
		if len(found) > 1 && !removed {
			return nil, fmt.Errorf("%q could be %v or %v: give the whole id", name, found[0], found[1])
		}
		if len(found) > 0 {
			return found[0], nil
		}
	}
	return nil, fmt.Errorf("there is no node %q (see `dfs node list`)", name)
}

type nodeInfo struct {
	ID        string     `json:"id"`
	Addr      string     `json:"addr"`
	Host      string     `json:"host"`
	Zone      string     `json:"zone"`
	Up        bool       `json:"up"`
	Duty      string     `json:"duty"`
	Targets   int        `json:"targets"`
	UsedBytes uint64     `json:"used_bytes,omitzero"`
	Disks     []diskInfo `json:"disks"`
	Scrub     scrubInfo  `json:"scrub,omitzero"`
}

type diskInfo struct {
	Path          string `json:"path"`
	State         string `json:"state"`
	Targets       int    `json:"targets"`
	CapacityBytes uint64 `json:"capacity_bytes"`
	UsedBytes     uint64 `json:"used_bytes,omitzero"`
	FreeBytes     uint64 `json:"free_bytes,omitzero"`
}

func describeNodes(r *routing.Snapshot, reports []*wire.HeartbeatRequest) []nodeInfo {
	targets := r.TargetsByDisk()
	scrubs, disks := map[dfs.NodeID]*wire.ScrubReport{}, map[dfs.DiskID]*wire.DiskReport{}
	for _, report := range reports {
		scrubs[dfs.NodeID(report.Node)] = report.Scrub
		for _, d := range report.Disks {
			disks[dfs.DiskID(d.Id)] = d
		}
	}
	nodes := []nodeInfo{}
	for _, n := range r.Nodes {
		if n.Duty == routing.Removed {
			continue
		}
		node := nodeInfo{
			ID: routing.NodeName(n.ID), Addr: n.Addr, Host: n.Host, Zone: n.Zone, Up: n.Up, Duty: routing.Word(n.Duty),
			Scrub: describeScrub(n, scrubs[n.ID]),
		}
		for _, d := range n.Disks {
			disk := diskInfo{Path: d.Path, State: routing.Word(d.State), Targets: targets[d.ID], CapacityBytes: d.Capacity, FreeBytes: disks[d.ID].GetFree()}
			for _, t := range disks[d.ID].GetTargets() {
				disk.UsedBytes += t.Bytes
			}
			node.Disks, node.Targets, node.UsedBytes = append(node.Disks, disk), node.Targets+disk.Targets, node.UsedBytes+disk.UsedBytes
		}
		nodes = append(nodes, node)
	}
	return nodes
}

func (n nodeInfo) state() string {
	state := "down"
	if n.Up {
		state = "up"
	}
	if n.Duty != routing.Word(routing.Active) {
		state += "," + n.Duty
	}
	return state
}

func listNodes(ctx context.Context, c *cli.Context, w *routing.Watcher) error {
	status, err := fetchStatus(ctx, w)
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return printJSON(c, status.Nodes)
	}
	rows := [][]string{{"NODE", "ADDRESS", "ZONE", "STATE", "TARGETS", "USED", "FREE", "DISK"}}
	for _, n := range status.Nodes {
		for _, d := range n.Disks {
			state := n.state()
			if d.State != routing.Word(routing.DiskOK) {
				state += ",disk-" + d.State
			}
			rows = append(rows, []string{n.ID, n.Addr, orDash(n.Zone), state, strconv.Itoa(d.Targets), dfs.FormatBytes(d.UsedBytes), dfs.FormatBytes(d.FreeBytes), d.Path})
		}
	}
	return printTable(c, rows)
}

func drainNode(ctx context.Context, c *cli.Context, w *routing.Watcher) error {
	node, err := findNode(w.Current(), c.Args().First())
	if err != nil {
		return err
	}
	reply, err := w.Admin().DrainNode(ctx, &wire.DrainNodeRequest{Node: uint64(node.ID), Cancel: c.Bool("cancel")})
	switch {
	case err != nil:
		return err
	case c.Bool("cancel"):
		return printDone(c, reply, "The %v is back at work.", node)
	case c.Bool("no-wait"):
		return printDone(c, reply, "The %v is draining.", node)
	}
	id := routing.NodeName(node.ID)
	err = followStatus(c, w, func(status *clusterStatus) (string, error) {
		reply.RoutingNumber = status.Routing
		i := slices.IndexFunc(status.Nodes, func(n nodeInfo) bool { return n.ID == id })
		if i < 0 || status.Nodes[i].Targets == 0 {
			return "", nil
		}
		n := status.Nodes[i]
		if n.Duty != routing.Word(routing.Draining) {
			return "", errors.New("the drain was cancelled")
		}
		line := fmt.Sprintf("%d targets left, holding %s", n.Targets, dfs.FormatBytes(n.UsedBytes))
		if status.Chains.Moving == 0 {
			line += "; none can move now (see `dfs status`)"
		}
		return line, nil
	})
	if err != nil {
		return err
	}
	return printDone(c, reply, "The %v is drained. Finish with `dfs node remove %s`.", node, id)
}

func removeNode(ctx context.Context, c *cli.Context, w *routing.Watcher) error {
	node, err := findNode(w.Current(), c.Args().First())
	if err != nil {
		return err
	}
	reply, err := w.Admin().RemoveNode(ctx, &wire.RemoveNodeRequest{Node: uint64(node.ID)})
	if err != nil {
		return err
	}
	return printDone(c, reply, "The %v is removed.", node)
}
