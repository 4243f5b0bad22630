package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/internal/wire"
)

// printJSON writes what a command reports under --json.
func printJSON(c *cli.Context, report any) error {
	text, err := json.MarshalIndent(report, "", "  ")
	if err != nil {
		return err
	}
	if isTerminal(c.App.Writer) {
		text = highControls.ReplaceAllFunc(text, escapeForJSON)
	}
	_, err = c.App.Writer.Write(append(text, '\n'))
	return err
}

// highControls are the control characters that package json lets through.
var highControls = regexp.MustCompile(`[\x{7f}-\x{9f}]`)

func escapeForJSON(char []byte) []byte {
	r, _ := utf8.DecodeRune(char)
	return fmt.Appendf(nil, `\u%04x`, r)
}

var errJSONOnStream = errors.New(`--json and "-" cannot share standard output`)

// printTable writes rows in aligned columns. The first row is the heading.
func printTable(c *cli.Context, rows [][]string) error {
	w := tabwriter.NewWriter(c.App.Writer, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = printable(cell)
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	return w.Flush()
}

func orDash(text string) string {
	if text == "" {
		return "-"
	}
	return text
}

// printDone reports a request that has taken effect.
func printDone(c *cli.Context, reply *wire.RoutingReply, format string, args ...any) error {
	message := fmt.Sprintf(format, args...)
	if c.Bool("json") {
		return printJSON(c, struct {
			Routing uint64 `json:"routing"`
			Message string `json:"message"`
		}{reply.RoutingNumber, message})
	}
	fmt.Fprintln(c.App.Writer, printable(message))
	return nil
}
