// Package tiercache is a file cache between a storage or search engine and its
// object store. It keeps blocks of remote files in memory (tier1) and on local
// disk (tier2), and the rest at their origin (tier3).
//
// [Open] a [Cache], take a [Shard] of one of its origins, and open a [File]
// there. The cache makes four promises:
//
//   - A read returns the right bytes of one version, or an error.
//   - Capacity is a hard limit.
//   - A cache that is full or broken passes reads through to the origin.
//   - A read from tier1 is one memory copy, with no lock, system call or allocation.
//
// Every type is safe for concurrent use.
package tiercache
