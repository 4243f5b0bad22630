package namespace

import (
	"fmt"

	"github.com/dfs/dfs/internal/codec"
	"github.com/dfs/dfs/internal/dfs"
)

// recordVersion is the first byte of every record.
const recordVersion = 1

// maxField bounds a field of a record; the store's own limit is lower.
const maxField = 1 << 20

func encode(v codec.Value) []byte {
	return codec.Append(append(make([]byte, 0, 128), recordVersion), v)
}

func decode(key, value []byte, v codec.Value) error {
	if len(value) > 0 && value[0] > recordVersion {
		return fmt.Errorf("metadata record %q has version %d, and this dfs knows %d: %w",
			key, value[0], recordVersion, dfs.ErrVersion)
	}
	if len(value) == 0 || value[0] != recordVersion || codec.Decode(value[1:], v) != nil {
		return dfs.ErrIO.Errorf("metadata record %q is damaged", key)
	}
	return nil
}

// newerOnly returns an error of decode unless it only says that a record is damaged.
func newerOnly(err error) error {
	if err != nil && dfs.CodeOf(err) == dfs.ErrVersion {
		return err
	}
	return nil
}

// signed codes a number as its two's complement.
func signed(c *codec.Codec, v *int64) {
	u := uint64(*v)
	codec.Uint(c, &u)
	*v = int64(u)
}

func spanFields(c *codec.Codec, s *dfs.Span) {
	codec.Uint(c, &s.Start)
	codec.Uint(c, &s.End)
}

// A numeral is a record of one number.
type numeral uint64

func (n *numeral) Fields(c *codec.Codec) { codec.Uint(c, n) }

// A mark is a record that says all by being there.
type mark struct{}

func (mark) Fields(*codec.Codec) {}

// A blob is a record of bytes.
type blob []byte

func (b *blob) Fields(c *codec.Codec) { codec.Bytes(c, (*[]byte)(b), maxField) }
