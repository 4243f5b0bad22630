package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/dfs/dfs/fuse"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/layout"
	"github.com/dfs/dfs/internal/wire"
)

func layoutCommand() *cli.Command {
	number := func(name, usage string) cli.Flag { return &cli.StringFlag{Name: name, Usage: usage} }
	return &cli.Command{
		Name:  "layout",
		Usage: "show or choose which chains hold a file's chunks",
		Subcommands: []*cli.Command{{
			Name:        "get",
			Usage:       "show a file's layout, or a folder's template",
			ArgsUsage:   "PATH",
			Description: "PATH is on a mount.\n\nExample:\n   dfs layout get /mnt/dfs/checkpoint",
			Flags:       []cli.Flag{jsonFlag()},
			Action:      runLayoutGet,
		}, {
			Name:      "set",
			Usage:     "set the template for what is made in a folder from now on",
			ArgsUsage: "PATH",
			Description: `PATH is a folder on a mount. What is left out takes its default, and files that
exist keep their layout. With --cluster and --key, a table can be given by name
and a refusal comes with its reason.

Example:
   dfs layout set --chunk-size 16M --chain-count 8 /mnt/dfs/checkpoints`,
			Flags: adminFlags(
				number("table", "use the chain `TABLE` with this id or name"),
				number("chunk-size", "cut files into chunks of `SIZE`, a power of two from 64K to 64M"),
				number("stripe-size", "put `N` chunks in a row on one chain"),
				number("chain-count", "spread each file over `N` chains"),
				number("base", "make it the kind range, at position `N` of the table; each file still gets a start of its own"),
				number("chains", "use the chains with these comma-separated `IDS` (the kind list)"),
				number("seed", "shuffle --chains by the seed `N`"),
				jsonFlag(),
			),
			Action: runLayoutSet,
		}},
	}
}

// A layoutReport is a layout as `dfs layout get` shows it. In a folder's, zero is the default.
type layoutReport struct {
	Kind         string   `json:"kind"`
	Table        uint32   `json:"table"`
	TableVersion uint32   `json:"table_version"`
	ChunkSize    uint32   `json:"chunk_size"`
	StripeSize   uint32   `json:"stripe_size"`
	ChainCount   uint32   `json:"chain_count"`
	Base         uint32   `json:"base"`
	Chains       []uint32 `json:"chains,omitempty"`
	Seed         *uint64  `json:"seed,omitempty"`
}

func runLayoutGet(c *cli.Context) error {
	if err := wantArgs(c, 1, 1); err != nil {
		return err
	}
	l, err := readLayout(c.Args().First())
	if err != nil {
		return err
	}
	kind := strings.ToLower(l.GetKind().String())
	if c.Bool("json") {
		return printJSON(c, layoutReport{
			Kind: kind, Table: l.GetTable(), TableVersion: l.GetTableVersion(), ChunkSize: l.GetChunkSize(),
			StripeSize: l.GetStripeSize(), ChainCount: l.GetChainCount(), Base: l.GetBase(), Chains: l.GetChains(), Seed: l.Seed,
		})
	}
	orDefault := func(n uint32) string {
		if n == 0 {
			return "default"
		}
		return fmt.Sprint(n)
	}
	rows := [][]string{
		{"kind", kind},
		{"table", orDefault(l.GetTable())},
		{"chunk size", dfs.FormatBytes(uint64(cmp.Or(l.GetChunkSize(), dfs.DefaultChunkSize)))},
		{"stripe size", orDefault(l.GetStripeSize())},
	}
	switch l.GetKind() {
	case wire.Layout_LIST:
		rows = append(rows, []string{"chains", strings.ReplaceAll(strings.Trim(fmt.Sprint(l.GetChains()), "[]"), " ", ",")})
	case wire.Layout_RANGE:
		rows = append(rows, []string{"chain count", orDefault(l.GetChainCount())}, []string{"base", fmt.Sprint(l.GetBase())})
	default:
		rows = append(rows, []string{"chain count", orDefault(l.GetChainCount())})
	}
	if l.Seed != nil {
		rows = append(rows, []string{"seed", fmt.Sprint(l.GetSeed())})
	}
	return printTable(c, rows)
}

func readLayout(path string) (*wire.Layout, error) {
	encoded := make([]byte, dfs.MaxXattrValue)
	n, err := unix.Getxattr(path, fuse.LayoutXattr, encoded)
	if errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP) {
		return nil, fmt.Errorf("%s is not a file or folder on a dfs mount", path)
	}
	if err != nil {
		return nil, &os.PathError{Op: "read the layout of", Path: path, Err: err}
	}
	l := new(wire.Layout)
	return l, proto.Unmarshal(encoded[:n], l)
}

func runLayoutSet(c *cli.Context) error {
	if err := wantArgs(c, 1, 1); err != nil {
		return err
	}
	path := c.Args().First()
	// Another file system would store the attribute, and nothing would come of it.
	if _, err := readLayout(path); err != nil {
		return err
	}
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		return fmt.Errorf("%s is a file, whose layout was fixed when it was made: set its folder's and copy it", path)
	}
	template, err := templateOf(c)
	if err != nil {
		return err
	}
	if err := resolveTable(c, template); err != nil {
		return err
	}
	encoded, err := proto.Marshal(template)
	if err != nil {
		return err
	}
	if err = unix.Setxattr(path, fuse.LayoutXattr, encoded, 0); errors.Is(err, unix.EINVAL) {
		return errors.New("the cluster refused this layout: with --cluster and --key, this command says why")
	} else if err != nil {
		return &os.PathError{Op: "set the layout of", Path: path, Err: err}
	}
	if c.Bool("json") {
		return runLayoutGet(c)
	}
	return nil
}

// templateOf returns the template that the flags describe, but for its table.
func templateOf(c *cli.Context) (*wire.Layout, error) {
	var problems []error
	parse := func(flag, text string, bits int) uint64 {
		n, err := strconv.ParseUint(cmp.Or(text, "0"), 10, bits)
		if err != nil {
			problems = append(problems, fmt.Errorf("--%s %q: want a whole number below 2^%d", flag, text, bits))
		}
		return n
	}
	number := func(flag string) uint32 { return uint32(parse(flag, c.String(flag), 32)) }
	chunkSize, err := sizeOf(c, "chunk-size")
	l := &wire.Layout{
		ChunkSize:  uint32(min(chunkSize, math.MaxUint32)),
		StripeSize: number("stripe-size"), ChainCount: number("chain-count"), Base: number("base"),
	}
	switch {
	case c.IsSet("chains") && (c.IsSet("base") || c.IsSet("chain-count")):
		return nil, errors.New("--chains cannot be given with --base or --chain-count")
	case c.IsSet("chains"):
		l.Kind = wire.Layout_LIST
		for id := range strings.SplitSeq(c.String("chains"), ",") {
			l.Chains = append(l.Chains, uint32(parse("chains", id, 32)))
		}
		if c.IsSet("seed") {
			l.Seed = new(parse("seed", c.String("seed"), 64))
		}
	case c.IsSet("seed"):
		return nil, errors.New("--seed needs --chains")
	case c.IsSet("base"):
		l.Kind = wire.Layout_RANGE
	}
	return l, errors.Join(append(problems, err)...)
}

// resolveTable fills in the table, and checks the template if it can reach the cluster.
func resolveTable(c *cli.Context, template *wire.Layout) error {
	table := c.String("table")
	id, err := strconv.ParseUint(cmp.Or(table, "0"), 10, 32)
	named := err != nil
	template.Table = uint32(id)
	if !named && c.String("cluster") == "" {
		return nil
	}
	cluster, err := connect(c)
	if err != nil {
		return err
	}
	defer cluster.Close()
	if named {
		found, err := tableByName(cluster.Current(), table)
		if err != nil {
			return err
		}
		template.Table = uint32(found.ID)
	}
	return layout.Validate(template, cluster.Current())
}
