// Package knobs has the settings that only this module's tests change. Options
// take them under this type, so that they are no part of what is promised.
package knobs

// Knobs have their defaults where they are zero.
type Knobs struct {
	// MaxDescriptors bounds the open local files. The default is a quarter of the process's limit, up to 1,024.
	MaxDescriptors int
	// MaxMappings bounds the memory mappings. The default leaves three quarters of what the system allows to the rest of the process.
	MaxMappings int
	// MaxRemembered bounds the bytes of records that are kept of data that is no
	// longer cached. The default of 64 MiB has the checksums of about 350 GiB, in blocks of the default size.
	MaxRemembered int64
	// MaxChecksums bounds the heap bytes spent on the checksums of closed files
	// that were not read in the last second. The default is 2 MiB, and a byte for
	// every two blocks that tier2 can hold. Open files may take 128 times as much.
	MaxChecksums int64

	// Fault runs before each operation on a local file or the index, which fails with its error.
	Fault func(op, path string) error
	// Root stands in for "/" when the cgroup's limits are read.
	Root string
}
