package main

import (
	"context"
	"net"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/system/logging"
)

func newServe() *cobra.Command {
	var flags configFlags
	var logFormat logging.Format
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy",
		Long: "Run the proxy. SIGHUP reloads the configuration, and keeps the former one if\n" +
			"the new one is wrong. SIGTERM withdraws the shared devices and exits. SIGUSR2\n" +
			"exits and leaves them in clients' lists, for the next start to take over.\n\n" +
			"A flag that is not given is read from the variable named beside it, with its\n" +
			"values separated by semicolons.",
		Example: "  sdproxy serve --share iot:lan --share iot:guest=printers\n" +
			"  sdproxy serve --link br-iot --link 'br-lan=Living Room.home.arpa'",
		Args: usageArgs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return runDaemon(cmd.Context(), flags.load, logFormat, daemon.Findable)
		},
	}
	flags.register(cmd)
	registerLogFormat(cmd, &logFormat)
	return cmd
}

func registerLogFormat(cmd *cobra.Command, format *logging.Format) {
	cmd.Flags().Var(format, "log-format", "json, text, journal or syslog; auto is text on a terminal, journal under systemd, else json")
	_ = cmd.RegisterFlagCompletionFunc("log-format", cobra.FixedCompletions(logging.FormatNames(), cobra.ShellCompDirectiveNoFileComp))
}

// gcPercent is low because the heap is long-lived state, and the busiest paths do
// not allocate.
const gcPercent = 25

// A loader reads the configuration, at the start and at each reload.
type loader func() (*config.Config, error)

func runDaemon(ctx context.Context, load loader, logFormat logging.Format, presence daemon.Presence) error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	defer signal.Stop(hangup)
	handOver := make(chan os.Signal, 1)
	signal.Notify(handOver, syscall.SIGUSR2)
	defer signal.Stop(handOver)

	cfg, err := load()
	if err != nil {
		return err
	}
	setLogLevel(cfg)
	log := logging.New(logFormat, os.Stdout, os.Stderr)
	d, err := daemon.Start(cfg, log, presence)
	if err != nil {
		return err
	}
	warnIfEmpty(cfg, log)
	log.Info().Str("version", daemon.Version()).Msg("ready")
	notifySystemd("READY=1")

	// Reloads run apart, so that one which is saying goodbye does not put off a stop.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go reloadOnHangup(ctx, hangup, d, load, log)
	select {
	case err := <-d.Strangers():
		d.Stop(context.WithoutCancel(ctx))
		return err
	case <-handOver:
		notifySystemd("STOPPING=1")
		log.Info().Msg("stopping")
		d.HandOver(context.WithoutCancel(ctx))
	case <-ctx.Done():
		notifySystemd("STOPPING=1")
		log.Info().Msg("stopping")
		d.Stop(context.WithoutCancel(ctx))
	}
	return nil
}

func reloadOnHangup(ctx context.Context, hangup <-chan os.Signal, d *daemon.Daemon, load loader, log zerolog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangup:
		}
		cfg, err := load()
		if d.Reload(func() (*config.Config, error) { return cfg, err }) == nil {
			setLogLevel(cfg)
			warnIfEmpty(cfg, log)
		}
	}
}

func warnIfEmpty(cfg *config.Config, log zerolog.Logger) {
	if cfg.IsEmpty() {
		log.Warn().Msg(emptyWarning)
	}
}

func setLogLevel(cfg *config.Config) {
	if level, err := zerolog.ParseLevel(cfg.LogLevel); err == nil {
		zerolog.SetGlobalLevel(level)
	}
}

// notifySystemd is sd_notify(3). Without systemd it does nothing.
func notifySystemd(state string) {
	if socket := os.Getenv("NOTIFY_SOCKET"); socket != "" {
		if conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: socket}); err == nil {
			_, _ = conn.Write([]byte(state))
			_ = conn.Close()
		}
	}
}
