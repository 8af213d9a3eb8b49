// Package stored is the form of the keys under which a primary stores its files:
//
//	SHARD/.tiercache/files/TERM-SERIAL/NAME
//
// No key is used twice, and each ends in the name under which its file was created.
package stored

import (
	"fmt"
	"strings"
)

// Dir is where the files lie within their shard.
const Dir = ".tiercache/files"

// Key returns that of a file within its shard. term has no slash.
func Key(term string, serial int64, name string) string {
	return fmt.Sprintf("%s/%s-%d/%s", Dir, term, serial, name)
}

// Slot returns the directory that key, which is within its shard, lies in or is. That has no other file.
// It reports false for a key that is no primary's.
func Slot(key string) (dir string, ok bool) {
	rest, ok := strings.CutPrefix(key, Dir+"/")
	slot, _, _ := strings.Cut(rest, "/")
	return Dir + "/" + slot, ok
}

// InTerm reports whether the primary of that term has made key, or its slot.
func InTerm(key, term string) bool { return strings.HasPrefix(key, Dir+"/"+term+"-") }

// Plain returns path as it would be if its file were stored under its name.
func Plain(path string) string {
	shard, rest, found := strings.Cut(path, "/"+Dir+"/")
	if !found {
		return path
	}
	_, name, _ := strings.Cut(rest, "/")
	return shard + "/" + name
}

// Beside returns a key that ends in the same name as key does, but that no primary makes. id has no slash.
func Beside(key, id string) string {
	_, name, _ := strings.Cut(strings.TrimPrefix(key, Dir+"/"), "/")
	return Dir + "/" + id + "/" + name
}
