package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// wantArgs fails unless the command has from least to most arguments.
func wantArgs(c *cli.Context, least, most int) error {
	switch {
	case c.NArg() < least:
		return usageError(c, fmt.Errorf("missing arguments: want %s", c.Command.ArgsUsage), false)
	case c.NArg() > most:
		return usageError(c, fmt.Errorf("unexpected argument %q", c.Args().Get(most)), false)
	}
	return nil
}

// required returns the value of a string flag that must be given.
func required(c *cli.Context, name string) (string, error) {
	if value := c.String(name); value != "" {
		return value, nil
	}
	return "", usageError(c, fmt.Errorf("give --%s or set %s", name, envOf(name)[0]), false)
}

// oneOf returns which of the flags is given. One that is typed overrides those that
// come from the environment.
func oneOf(c *cli.Context, names ...string) (string, error) {
	var given, typed []string
	for _, name := range names {
		if value := c.String(name); value != "" {
			if given = append(given, name); value != os.Getenv(envOf(name)[0]) {
				typed = append(typed, name)
			}
		}
	}
	if len(typed) > 0 {
		given = typed
	}
	if len(given) != 1 {
		return "", usageError(c, fmt.Errorf("give exactly one of --%s", strings.Join(names, ", --")), false)
	}
	return given[0], nil
}

// flagsFirst moves a command's flags ahead of its arguments. The parser stops
// at the first argument, and would take `dfs storage DISK --zone a` for three disks.
func flagsFirst(commands []*cli.Command, args []string) []string {
	var command *cli.Command
	depth := 1
	for ; depth < len(args); depth++ {
		i := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(args[depth]) })
		if i < 0 {
			break
		}
		command, commands = commands[i], commands[i].Subcommands
	}
	if command == nil || len(commands) > 0 {
		return args
	}

	flags, operands := slices.Clone(args[:depth]), []string{"--"}
	for i := depth; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "--":
			return slices.Concat(flags, operands, args[i+1:])
		case len(arg) < 2 || arg[0] != '-':
			operands = append(operands, arg)
		case !takesValue(command, strings.TrimLeft(arg, "-")):
			flags = append(flags, arg)
		case i+1 == len(args):
			return append(flags, arg) // the parser reports the missing value
		default:
			flags = append(flags, arg, args[i+1])
			i++
		}
	}
	if len(operands) == 1 {
		return flags
	}
	return append(flags, operands...)
}

// takesValue reports whether the word after a flag is its value. Of letters that
// are run together, as in `mkdir -pm 750`, the last one decides.
func takesValue(command *cli.Command, name string) bool {
	flag := findFlag(command, name)
	if flag == nil && name != "" && !strings.ContainsFunc(name, func(letter rune) bool { return findFlag(command, string(letter)) == nil }) {
		flag = findFlag(command, name[len(name)-1:])
	}
	described, ok := flag.(cli.DocGenerationFlag)
	return ok && described.TakesValue()
}

func findFlag(command *cli.Command, name string) cli.Flag {
	for _, flag := range command.Flags {
		if slices.Contains(flag.Names(), name) {
			return flag
		}
	}
	return nil
}
