package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// ignoredOptions are for mount(8) and systemd, or mean nothing on a read-only mount whose files are never devices or setuid.
var ignoredOptions = []string{
	"", "defaults", "rw", "ro", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group", "comment",
	"dev", "nodev", "suid", "nosuid", "exec", "atime", "noatime", "nodiratime", "relatime", "strictatime", "sync", "async", "default_permissions",
}

// commandLine returns the arguments. mount(8) runs a line of fstab as SOURCE DIR -o OPTIONS,
// which becomes the mount command: each option is one of its flags, with _ for -.
func commandLine() []string {
	args := os.Args[1:]
	if filepath.Base(os.Args[0]) == "mount.tiercache" { // its sloppy, no-mtab and verbose flags change nothing here
		args = slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return arg == "-s" || arg == "-n" || arg == "-v" })
	}
	if len(args) != 4 || args[2] != "-o" {
		return args
	}
	if os.Getenv("PATH") == "" { // mount(8) gives none, and clearing a dead mount needs fusermount3
		_ = os.Setenv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
	}
	line := []string{"mount", "--background"}
	for option := range strings.SplitSeq(args[3], ",") {
		name, _, _ := strings.Cut(option, "=")
		if !slices.Contains(ignoredOptions, name) && !strings.HasPrefix(strings.ToLower(name), "x-") {
			line = append(line, "--"+strings.ReplaceAll(name, "_", "-")+option[len(name):])
		}
	}
	return append(line, "--", args[0], args[1])
}
