// Command tiercache runs the cache as a daemon, and operates it.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/internal/tool/client"
)

// Exit codes.
const (
	exitFailure  = 1
	exitUsage    = 2
	exitNotFound = 3
	exitDenied   = 4
)

// A usageError is a fault in the command line or the configuration.
type usageError struct{ error }

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal ends the process at once, unless it only repeats the first: timeout(1) signals a child and then its group.
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })

	started := false
	root := newRoot()
	root.SetArgs(commandLine())
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if code, ok := errors.AsType[exitCode](err); ok {
		return int(code)
	}
	printError(&logOutput, err)
	_, usage := errors.AsType[usageError](err)
	switch {
	case !started || cmd.ValidateRequiredFlags() != nil || cmd.ValidateFlagGroups() != nil:
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		return exitUsage
	case usage, errors.Is(err, fs.ErrInvalid):
		return exitUsage
	case errors.Is(err, fs.ErrNotExist):
		return exitNotFound
	case errors.Is(err, fs.ErrPermission):
		return exitDenied
	}
	return exitFailure
}

// printError prints err, which may quote any key, as plain text.
func printError(out io.Writer, err error) {
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(out, "tiercache:", client.Text(line))
	}
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "tiercache",
		Short: "A multi-tier file cache for object stores",
		Long: `tiercache keeps the blocks of remote files in memory and on local disk.

Exit codes: 0 success, 1 failure, 2 bad usage or configuration, 3 not found,
4 permission denied.`,
		Example:       "  tiercache demo",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(demoCommand(), serveCommand(), mountCommand(), catCommand(), lsCommand(), shardCommand(), verifyCommand(), configCommand(), simulateCommand(), replayCommand(), statsCommand(), inspectCommand(), versionCommand())
	root.AddCommand(adminCommands()...)
	return root
}

func newLogger() *slog.Logger { return slog.New(slog.NewTextHandler(&logOutput, nil)) }

// version is set by "make dist", to that of the package.
var version string

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  tiercache version",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			info, ok := debug.ReadBuildInfo()
			if !ok {
				return errors.New("this binary has no build information")
			}
			fmt.Fprintln(cmd.OutOrStdout(), "tiercache", cmp.Or(version, info.Main.Version), info.GoVersion)
			return nil
		},
	}
}
