package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// processes returns, for the cache's process and each of its children, the fields of its stat after the name.
func (t *trial) processes() (found [][]string) {
	const parent = 1 // see proc_pid_stat(5)
	pid := strconv.Itoa(t.pid)
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		text, _ := os.ReadFile(filepath.Join(dir, "stat"))
		fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
		if len(fields) > parent && (fields[parent] == pid || filepath.Base(dir) == pid) {
			found = append(found, fields)
		}
	}
	return found
}

// cpu returns the seconds, user and system, that the cache has used.
func (t *trial) cpu() (seconds float64) {
	const user, system, ticks = 11, 12, 100
	for _, fields := range t.processes() {
		for _, field := range fields[user : system+1] {
			n, _ := strconv.ParseFloat(field, 64)
			seconds += n / ticks
		}
	}
	return seconds
}

// memory returns the bytes that the cache's processes have resident.
func (t *trial) memory() (total int64) {
	const resident = 21
	for _, fields := range t.processes() {
		pages, _ := strconv.ParseInt(fields[resident], 10, 64)
		total += pages * int64(os.Getpagesize())
	}
	return total
}
