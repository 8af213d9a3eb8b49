// Package workingset stores what a cache knows. It owns two formats: the [Index],
// which keeps a node's files, pins and commits in pebble so that it starts warm,
// and the [Manifest], which carries a commit and its hot blocks to other nodes
// through the origin. It decides nothing of what goes into either.
//
// Most programs want a whole cache, which is the module's root package.
package workingset
