package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// SmallDisk mounts an empty tmpfs of that many bytes, until the test ends.
func SmallDisk(t testing.TB, size int) string {
	t.Helper()
	return mount(t, "-t", "tmpfs", "-o", fmt.Sprint("size=", size), "tmpfs")
}

// SmallExt4 is [SmallDisk] with ext4, on a loop device.
func SmallExt4(t testing.TB, size int) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "image")
	Check(t, exec.Command(Program(t, "mkfs.ext4", "apt-get install e2fsprogs"), "-q", "-b", "4096", image, fmt.Sprint(size>>10, "k")).Run())
	return mount(t, "-o", "loop", image)
}

func mount(t testing.TB, args ...string) string {
	t.Helper()
	dir := t.TempDir()
	if out, err := exec.Command("mount", append(args, dir)...).CombinedOutput(); err != nil {
		Lack(t, fmt.Sprintf("cannot mount a small file system, which needs root on Linux: %s", out))
	}
	t.Cleanup(func() { _ = exec.Command("umount", "-l", dir).Run() })
	return dir
}

// ShutDown makes a file system from [SmallExt4] answer EIO from now on.
func ShutDown(dir string) error {
	var own, parent unix.Stat_t
	if unix.Stat(dir, &own) != nil || unix.Stat(filepath.Dir(dir), &parent) != nil || own.Dev == parent.Dev {
		return fmt.Errorf("%s is not a file system of its own", dir) // and the machine's must not be hit
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	const shutdown, noFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN
	return unix.IoctlSetPointerInt(int(f.Fd()), shutdown, noFlush)
}
