package namespace

import (
	"encoding/binary"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/internal/dfs"
)

// The first byte of each kind of key. Numbers in keys are big-endian. Capital
// letters are left to the other users of the store.
const (
	clientTag  = 'c' // client
	entryTag   = 'd' // folder, cookie, name
	extentTag  = 'e' // inode, end
	orphanTag  = 'g' // inode
	brokenTag  = 'h' // list version, ticket
	inodeTag   = 'i' // inode
	remainsTag = 'k' // inode
	parentTag  = 'p' // folder
	resultTag  = 'r' // client, request id
	trimTag    = 't' // inode
	xattrTag   = 'x' // inode, name
)

// The keys that stand alone. All but the first hold a counter.
var (
	formatKey   = []byte("n/format")
	inodesKey   = []byte("n/inodes")
	serialKey   = []byte("n/serial")
	expiriesKey = []byte("n/expiries")
	endingsKey  = []byte("n/endings")
	lossKey     = []byte("n/loss")
)

// restoredKey holds the generation that the last restore gave every file. A file
// that still has it has not been written since.
var restoredKey = []byte("n/restored")

func key(tag byte, name string, numbers ...uint64) []byte {
	k := append(make([]byte, 0, 1+8*len(numbers)+len(name)), tag)
	for _, n := range numbers {
		k = binary.BigEndian.AppendUint64(k, n)
	}
	return append(k, name...)
}

// number returns the i-th number of a key, and tail what follows n numbers.
func number(k []byte, i int) uint64 { return binary.BigEndian.Uint64(k[1+8*i:]) }
func tail(k []byte, n int) []byte   { return k[1+8*n:] }

func under(tag byte, numbers ...uint64) fdb.Range { return fdb.PrefixRange(key(tag, "", numbers...)) }

func idKey(tag byte, id dfs.InodeID) []byte { return key(tag, "", uint64(id)) }

func isIDKey(k []byte, tag byte) bool { return len(k) == 1+8 && k[0] == tag }

func inodeKeys(ids []dfs.InodeID) [][]byte {
	keys := make([][]byte, len(ids))
	for i, id := range ids {
		keys[i] = idKey(inodeTag, id)
	}
	return keys
}

func entryKey(n Name) []byte {
	return key(entryTag, n.Name, uint64(n.Dir), uint64(dfs.CookieOf(n.Name)))
}

func extentKey(id dfs.InodeID, end uint64) []byte { return key(extentTag, "", uint64(id), end) }
func xattrKey(id dfs.InodeID, name string) []byte { return key(xattrTag, name, uint64(id)) }
func clientKey(c dfs.ClientID) []byte             { return key(clientTag, "", uint64(c)) }
func resultKey(c dfs.ClientID, id uint64) []byte  { return key(resultTag, "", uint64(c), id) }
func brokenKey(t Ticket) []byte                   { return key(brokenTag, "", t.ListVersion, t.Number) }
