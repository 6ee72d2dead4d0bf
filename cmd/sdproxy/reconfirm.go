package main

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

func newReconfirm() *cobra.Command {
	var flags clientFlags
	cmd := &cobra.Command{
		Use:   "reconfirm NAME TYPE [RDATA]",
		Short: "Ask the proxy to check that a record is still true",
		Long: "Ask the proxy to check a record afresh by multicast, or without RDATA all\n" +
			"records of the name and type. If the device does not answer, they are removed\n" +
			"for every subscriber within seconds.",
		Example: "  sdproxy reconfirm 'Office Printer._ipp._tcp.br-iot.home.arpa' SRV",
		Args:    usageArgs(2, math.MaxInt),
		RunE: func(cmd *cobra.Command, args []string) error {
			q, err := parseQuestion(args[0], args[1])
			if err != nil {
				return err
			}
			c, err := flags.connect(cmd, q.Name)
			if err != nil {
				return err
			}
			defer c.Close()
			records, err := doubted(c, q, args[2:], flags.wait)
			if err != nil {
				return err
			}
			for i, r := range records {
				if i > 0 {
					time.Sleep(reconfirmGap)
				}
				if err := c.Reconfirm(c.ctx, r); err != nil {
					return c.explain(err)
				}
				if err := printRecord(cmd.OutOrStdout(), "reconfirm", r, flags.json); err != nil {
					return err
				}
			}
			return nil
		},
	}
	flags.register(cmd)
	return cmd
}

// reconfirmGap stays under a proxy's default limit for one session.
const reconfirmGap = 12 * time.Millisecond

// doubted returns the records to reconfirm. RECONFIRM has no response, so it
// subscribes even if given one: that shows whether the server has the zone.
func doubted(c *connection, q wire.Question, rdata []string, wait time.Duration) (records []wire.Record, err error) {
	if len(rdata) > 0 {
		r, err := parseRecord(q, rdata)
		if err != nil {
			return nil, err
		}
		records = []wire.Record{r}
	}
	found := make(chan []wire.Change, 1)
	c.follow(q, func(changes []wire.Change) {
		if len(changes) > 0 || len(rdata) > 0 {
			select {
			case found <- changes:
			default:
			}
		}
	})
	select {
	case changes := <-found:
		for _, change := range changes {
			if len(rdata) == 0 {
				records = append(records, change.Record)
			}
		}
		return records, nil
	case <-c.gathered(wait):
		return nil, nothingToReconfirm(q)
	case <-c.ctx.Done():
		return nil, context.Cause(c.ctx)
	}
}

func nothingToReconfirm(q wire.Question) error {
	err := fmt.Errorf("the server has no record for %v, so there is nothing to reconfirm", q)
	first, _ := q.Name.Cut()
	domain, _ := dnssd.DomainOf(q.Name)
	if parsed, _ := dnssd.Parse(q.Name, domain); parsed.Shape == dnssd.Instance && parsed.Label != first {
		return fmt.Errorf("%w\na dot within an instance's name needs a backslash before it", err)
	}
	return err
}

// parseRecord reads RDATA as watch prints it, or as a zone file has it.
func parseRecord(q wire.Question, rdata []string) (wire.Record, error) {
	text := strings.Join(rdata, " ")
	bad := fmt.Errorf(`%q is not the data of one %v record; "sdproxy watch" shows the form`, text, dns.Type(q.Type))
	switch q.Type {
	case dns.TypeANY:
		return wire.Record{}, bad
	case dns.TypePTR:
		target, err := wire.ParseName(text)
		return wire.NewPTR(q.Name, 0, target), err
	case dns.TypeSRV:
		fields := strings.SplitN(text, " ", 4)
		if len(fields) != 4 {
			return wire.Record{}, bad
		}
		var numbers [3]uint16
		for i := range numbers {
			n, err := strconv.ParseUint(fields[i], 10, 16)
			numbers[i] = uint16(n)
			if err != nil {
				return wire.Record{}, bad
			}
		}
		target, err := wire.ParseName(fields[3])
		return wire.NewSRV(q.Name, 0, numbers[0], numbers[1], numbers[2], target), err
	case dns.TypeTXT:
		if !strings.HasPrefix(text, `"`) { // the shell has taken the quotes
			return wire.NewTXT(q.Name, 0, rdata...), nil
		}
	}
	rr, err := dns.NewRR(fmt.Sprintf("%s 0 IN %v %s", q.Name.ZoneText(), dns.Type(q.Type), text))
	if err != nil || rr == nil {
		return wire.Record{}, bad
	}
	return wire.FromRR(rr)
}
