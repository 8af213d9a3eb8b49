package testkit

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// SmallDisk mounts an empty tmpfs of that many bytes, until the test ends.
func SmallDisk(t testing.TB, size int) string {
	t.Helper()
	return mount(t, "-t", "tmpfs", "-o", fmt.Sprint("size=", size), "tmpfs")
}

// Overlay mounts an empty overlayfs, as a container has for its root, until the test ends.
func Overlay(t testing.TB) string {
	t.Helper()
	return mount(t, "-t", "overlay", "-o", fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", t.TempDir(), t.TempDir(), t.TempDir()), "overlay")
}

// SmallExt4 is [SmallDisk] with ext4, on a loop device.
func SmallExt4(t testing.TB, size int) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "image")
	Check(t, exec.Command(Program(t, "mkfs.ext4", "apt-get install e2fsprogs"), "-q", "-b", "4096", image, fmt.Sprint(size>>10, "k")).Run())
	return mount(t, "-o", "loop", image)
}

// LoopDisk mounts an empty xfs or btrfs of 512 MiB, until the test ends. It skips the test if the kernel has no such file system.
func LoopDisk(t testing.TB, kind string) string {
	t.Helper()
	if known, _ := os.ReadFile("/proc/filesystems"); !strings.Contains(string(known), "\t"+kind+"\n") && exec.Command("modprobe", kind).Run() != nil {
		t.Skip("the kernel has no " + kind)
	}
	image := filepath.Join(t.TempDir(), "image")
	Check(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, 512<<20)))
	Check(t, exec.Command(Program(t, "mkfs."+kind, "apt-get install xfsprogs btrfs-progs"), "-q", image).Run())
	return mount(t, "-o", "loop", image)
}

// Fill takes all the room that is left on the small disk at dir, and returns a function that gives it back.
func Fill(t testing.TB, dir string) (free func()) {
	t.Helper()
	f, err := os.CreateTemp(dir, "filler")
	Check(t, err)
	defer f.Close()
	if _, err := io.CopyN(f, Zeros{}, 1<<30); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("%s did not fill up: %v", dir, err)
	}
	return func() { Check(t, os.Remove(f.Name())) }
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
