package memory

import (
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"golang.org/x/sys/unix"
)

const unlimited = 1 << 62

// number returns the number that follows label in the file name, or otherwise.
func number(name, label string, otherwise int64) int64 {
	text, _ := os.ReadFile(name)
	if _, rest, ok := strings.Cut("\n"+string(text), "\n"+label); ok {
		for field := range strings.FieldsSeq(rest) {
			if n, err := strconv.ParseInt(field, 10, 64); err == nil {
				return n
			}
			break
		}
	}
	return otherwise
}

func mappingLimit() int { return int(number("/proc/sys/vm/max_map_count", "", 65530)) }

func addressUse() int64 { return number("/proc/self/statm", "", 0) * PageSize }

func addressLimit() int64 {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_AS, &limit) != nil {
		return unlimited
	}
	return int64(min(limit.Cur, unlimited))
}

func physicalMemory() int64 {
	if total, err := memlimit.FromSystem(); err == nil {
		return int64(min(total, unlimited))
	}
	return unlimited
}

// Cgroups are the directories of a cgroup of version 2, and of those above it.
type Cgroups []string

// OwnCgroups returns those of this process that control memory. root is "/" but in tests.
func OwnCgroups(root string) (dirs Cgroups) {
	text, _ := os.ReadFile(path.Join(root, "proc/self/cgroup"))
	for line := range strings.Lines(string(text)) {
		own, ok := strings.CutPrefix(strings.TrimSpace(line), "0::")
		for own = path.Join("/", own); ok; own, ok = path.Dir(own), own != "/" {
			dir := path.Join(root, "sys/fs/cgroup", own)
			if _, err := os.Stat(path.Join(dir, "memory.high")); err == nil {
				dirs = append(dirs, dir)
			}
		}
	}
	return dirs
}

// Room returns how much more anonymous memory may be taken, which is negative if
// some should be given back. An eighth of each limit is left to the page cache
// and the kernel: at memory.high, every allocation in the cgroup stalls.
func (dirs Cgroups) Room() int64 {
	room := int64(unlimited)
	for _, dir := range dirs {
		limit := min(number(path.Join(dir, "memory.high"), "", unlimited), number(path.Join(dir, "memory.max"), "", unlimited))
		if limit < unlimited {
			stat := path.Join(dir, "memory.stat")
			room = min(room, limit/8*7-number(stat, "anon ", 0)-number(stat, "shmem ", 0))
		}
	}
	return room
}
