// Package testkit holds what the tests of several packages share: seeded data,
// certificates, a real S3 server, and an HTTP origin that can misbehave.
package testkit

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/vfs"
)

// Quiet is a logger that drops everything.
var Quiet = slog.New(slog.DiscardHandler)

// Data returns n bytes that follow from seed.
func Data(seed uint64, n int) []byte {
	// AES is in assembly, which the race detector does not slow down.
	key, data := binary.LittleEndian.AppendUint64(make([]byte, 8), seed), make([]byte, n)
	block, _ := aes.NewCipher(key)
	cipher.NewCTR(block, make([]byte, aes.BlockSize)).XORKeyStream(data, data)
	return data
}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WriteFile writes a file, and makes its directory.
func WriteFile(t testing.TB, path string, data []byte) {
	t.Helper()
	Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Check(t, os.WriteFile(path, data, 0o644))
}

// Isolate keeps the AWS SDK away from the user's credentials and from the
// instance metadata address. Call it from TestMain.
func Isolate() {
	for name, value := range map[string]string{
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_ACCESS_KEY_ID": AccessKey, "AWS_SECRET_ACCESS_KEY": SecretKey,
		"AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull,
	} {
		_ = os.Setenv(name, value)
	}
	for _, name := range []string{"AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_CA_BUNDLE"} {
		_ = os.Unsetenv(name)
	}
}

// Root returns the top directory of the repository.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Program returns the path of a program in the repository's bin or on the
// PATH. Without it the test is skipped, or in CI fails.
func Program(t testing.TB, name, howToGet string) string {
	t.Helper()
	for _, candidate := range []string{filepath.Join(Root(), "bin", name), name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Lack(t, name+" is not installed: "+howToGet)
	return ""
}

// NeedFUSE is [Program] for what a mount needs.
func NeedFUSE(t testing.TB) {
	t.Helper()
	Program(t, "fusermount3", "apt-get install fuse3")
	if device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0); err != nil || device.Close() != nil {
		Lack(t, fmt.Sprint("FUSE cannot be used: ", err))
	}
}

// Lack skips the test for want of something, or in CI fails it.
func Lack(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

var portsTried atomic.Int64

// FreeAddress returns a loopback address that nothing listens on, and a new one
// each time. Its port is below those that the kernel hands out, so no other
// socket is given it before the caller listens.
func FreeAddress(t testing.TB) string {
	t.Helper()
	var err error
	for range 100 {
		var ln net.Listener
		port := 10_000 + (int64(os.Getpid())*997+portsTried.Add(1))%20_000
		if ln, err = net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			Check(t, ln.Close())
			return ln.Addr().String()
		}
	}
	t.Fatal(err)
	return ""
}

// Eventually waits for something that another process does, and that gives no signal.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

// Listening reports whether something accepts connections at addr.
func Listening(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

// DiskUse returns what du would for dir, in bytes.
func DiskUse(dir string) int64 {
	var total int64
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				total += vfs.Allocated(info)
			}
		}
		return nil
	})
	return total
}

// Long reports whether TIERCACHE_LONG asks for the long form of a test.
func Long() bool { return os.Getenv("TIERCACHE_LONG") != "" }

// Seed returns TIERCACHE_SEED, or 1. A test that fails prints it.
func Seed(t testing.TB) uint64 {
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("TIERCACHE_SEED"), "1"), 10, 64)
	Check(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("TIERCACHE_SEED=%d", seed)
		}
	})
	return seed
}

// Start starts cmd, and returns a function that kills it. The end of the test does too.
func Start(t testing.TB, cmd *exec.Cmd) (kill func()) {
	t.Helper()
	Check(t, cmd.Start())
	kill = sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	t.Cleanup(kill)
	return kill
}
