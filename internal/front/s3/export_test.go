package s3

import (
	"testing"
	"time"
)

// OperationNames returns those of the calls that the front takes.
func OperationNames() (names []string) {
	for _, op := range operations {
		names = append(names, op.name)
	}
	return names
}

// AwaitChecksums has reads wait for checksums however busy the machine is. It comes before the test starts a front.
func AwaitChecksums(t *testing.T) {
	usual := checksumPatience
	checksumPatience = time.Minute
	t.Cleanup(func() { checksumPatience = usual })
}
