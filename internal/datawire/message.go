package datawire

import (
	"github.com/dfs/dfs/internal/chunk"
	"github.com/dfs/dfs/internal/codec"
	"github.com/dfs/dfs/internal/dfs"
)

// A Kind says what a frame holds. A new one goes at the end.
type Kind uint8

// The frames. An exchange starts with a request and ends with KindDone or
// KindFailure; the comments give what lies between.
const (
	KindHello Kind = iota + 1
	KindDone
	KindFailure
	KindPages
	KindFragments
	KindCommit
	KindSpans
	KindInfos
	KindCounters

	KindRead  // answered by one Pages frame, with no Done after it
	KindWrite // then Pages frames and one Fragments
	KindSync
	KindExtents // answered by Spans frames
	KindRetire
	KindCut
	KindRemove
	KindUpdate // then Pages frames and one Commit
	KindDrop
	KindList // answered by one Infos frame, with no Done after it
	KindCaughtUp
	KindStats // answered by one Counters frame, with no Done after it

	kindEnd
)

// OpenToClients reports whether a client key may send a request of this kind.
func (k Kind) OpenToClients() bool { return KindRead <= k && k <= KindRetire }

// Requests returns every kind of frame that starts an exchange.
func Requests() []Kind {
	var kinds []Kind
	for k := KindRead; k < kindEnd; k++ {
		kinds = append(kinds, k)
	}
	return kinds
}

// The limits of the protocol.
const (
	MaxWriteBytes = 4 << 20
	MaxPieces     = 1024
	MaxReadPages  = 2048 // in one Read
	SegmentPages  = 64   // in one Pages frame of a Write or an Update
	MaxInodes     = 1024 // in one Remove or Drop
	MaxInfos      = 1024 // in one Infos frame
	MaxSpans      = 4096 // in one Spans frame

	maxText = 4096
)

// A Message is the body of a frame.
type Message interface {
	codec.Value
	Kind() Kind
}

// A Route addresses a request. It is refused unless the versions match.
type Route struct {
	Chain   dfs.ChainID
	Version dfs.ChainVersion
	Target  dfs.TargetID
}

// Fields implements [codec.Value].
func (r *Route) Fields(c *codec.Codec) {
	codec.Uint(c, &r.Chain)
	codec.Uint(c, &r.Version)
	codec.Uint(c, &r.Target)
}

func sessionFields(s *dfs.Session, c *codec.Codec) {
	codec.Uint(c, &s.Client)
	codec.Uint(c, &s.Epoch)
}

func inodesFields(inodes *[]dfs.InodeID, c *codec.Codec) {
	codec.List(c, inodes, MaxInodes, func(i *dfs.InodeID, c *codec.Codec) { codec.Uint(c, i) })
}

func chunkSizeFields(size *uint64, c *codec.Codec) {
	codec.Uint(c, size)
	c.Require(dfs.ValidChunkSize(*size))
}

// A ConnID names a connection at its server.
type ConnID uint64

// Hello opens a connection, in both directions and under TLS.
type Hello struct {
	Node    dfs.NodeID // the server
	Encrypt bool       // stay under TLS
	Conn    ConnID     // in the server's answer
}

func (*Hello) Kind() Kind { return KindHello }

func (m *Hello) Fields(c *codec.Codec) {
	codec.Uint(c, &m.Node)
	codec.Bool(c, &m.Encrypt)
	codec.Uint(c, &m.Conn)
}

// Done ends an exchange that succeeded.
type Done struct{}

func (*Done) Kind() Kind          { return KindDone }
func (*Done) Fields(*codec.Codec) {}

// A Failure ends an exchange with an error. The server has by then finished
// with the request, so nothing of it can take effect later.
type Failure struct { //nolint:errname // It is named as the other messages are.
	Code dfs.Code
	Text string
}

func (*Failure) Kind() Kind { return KindFailure }

func (m *Failure) Fields(c *codec.Codec) {
	codec.Uint(c, &m.Code)
	codec.String(c, &m.Text, maxText)
}

func (m *Failure) Error() string { return m.Text }
func (m *Failure) Unwrap() error { return m.Code }

// Pages lists, in rising order, the whole pages that are its frame's payload.
type Pages []chunk.PageSum

func (*Pages) Kind() Kind { return KindPages }

func (m *Pages) Fields(c *codec.Codec) {
	codec.List(c, m, MaxReadPages, (*chunk.PageSum).Fields)
	for i := 1; i < len(*m); i++ {
		c.Require((*m)[i-1].Index < (*m)[i].Index)
	}
}
