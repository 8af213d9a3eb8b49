package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"
)

const wrkSeconds = 3

// randomRanges takes the number of places in the file, and the length of a range, twice.
const randomRanges = `
local requests, n = {}, 0
function init()
  for i = 1, 65536 do
    local from = math.random(0, %d - 1) * %d
    local headers = {Range = string.format("bytes=%%d-%%d", from, from + %d - 1)}
    for name, value in pairs(wrk.headers) do headers[name] = value end
    requests[i] = wrk.format(nil, nil, headers)
  end
end
function request() n = n %% #requests + 1; return requests[n] end
`

var wrkRate, wrkFault = regexp.MustCompile(`Requests/sec: *([0-9.]+)`), regexp.MustCompile(`Non-2xx|Socket errors`)

// wrk returns how many requests for url were answered in a second. It looks only at the status.
func (t *trial) wrk(url string, args ...string) (float64, error) {
	out, err := exec.CommandContext(t.ctx, "wrk", append(args, "-t1", fmt.Sprintf("-d%ds", wrkSeconds), url)...).CombinedOutput()
	rate := wrkRate.FindSubmatch(out)
	if err != nil || rate == nil || wrkFault.Match(out) {
		return 0, errors.Join(err, fmt.Errorf("wrk said: %s", out))
	}
	return strconv.ParseFloat(string(rate[1]), 64)
}

// ranges is wrk for random ranges of that length.
func (t *trial) ranges(url string, length int64, args ...string) (float64, error) {
	script := filepath.Join(t.Run, "ranges.lua")
	if err := os.WriteFile(script, fmt.Appendf(nil, randomRanges, t.size/length, length, length), 0o644); err != nil {
		return 0, err
	}
	return t.wrk(url, append(args, "-s", script)...)
}

// cached reads the first file twice, runs measure, and checks the file again.
func (t *trial) cached(measure func() ([]float64, error)) ([]float64, error) {
	if err := errors.Join(t.get(0, 0, t.size), t.get(0, 0, t.size)); err != nil {
		return nil, err
	}
	syscall.Sync()
	time.Sleep(3 * time.Second) // for the cache's own work after a download
	values, err := measure()
	return values, errors.Join(err, t.get(0, 0, t.size))
}

func hot(t *trial) ([]float64, error) {
	return t.cached(func() ([]float64, error) {
		ranges, rangesErr := t.ranges(t.url(0), 4*kib, "-c32")
		files, filesErr := t.wrk(t.url(0), "-c4")
		return []float64{ranges, files * float64(t.size) / 1e9}, errors.Join(rangesErr, filesErr)
	})
}

// disk returns the rates of three sizes, and the CPU time of a request of the last.
func disk(t *trial) ([]float64, error) {
	return t.cached(func() (values []float64, _ error) {
		var cpu float64
		for _, length := range []int64{4 * kib, 64 * kib, mib} {
			before := t.cpu()
			rate, err := t.ranges(t.url(0), length, "-c16")
			if err != nil {
				return nil, err
			}
			values, cpu = append(values, rate), (t.cpu()-before)/rate/wrkSeconds*1e6
		}
		return append(values, cpu), nil
	})
}

func mid(t *trial) ([]float64, error) {
	values, err := disk(t)
	return values[:min(len(values), 3)], err
}
