package dfs

// PageSize is the unit of space accounting, and the least that a token covers.
const PageSize = 4096

// Chunk sizes are powers of two within these bounds.
const (
	MinChunkSize     = 64 << 10
	DefaultChunkSize = 4 << 20
	MaxChunkSize     = 64 << 20
)

// The limits of the file system.
const (
	MaxFileSize     = 1 << 62
	MaxNameLength   = 255
	MaxTargetLength = 4095 // of a symbolic link
	MaxLinks        = 1<<31 - 1

	MaxXattrName  = 255
	MaxXattrValue = 64 << 10
	MaxXattrList  = 64 << 10 // all of one inode's names, each with its NUL
	MaxXattrTotal = 1 << 20  // all of one inode's names and values
)

// ValidChunkSize reports whether a file can have chunks of that size.
func ValidChunkSize(size uint64) bool {
	return MinChunkSize <= size && size <= MaxChunkSize && size&(size-1) == 0
}
