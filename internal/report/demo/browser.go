package demo

import (
	"context"

	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// A browser is a client that follows one list.
type browser struct {
	client *pushclient.Client
	events chan pushclient.BrowseEvent
	ended  chan error // of the browse, which ends with the context too
	cancel context.CancelFunc
}

func startBrowser(ctx context.Context, options pushclient.Options, list wire.Name) (*browser, error) {
	client, err := pushclient.New(options)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	b := &browser{client, make(chan pushclient.BrowseEvent), make(chan error, 1), cancel}
	go func() {
		b.ended <- client.Browse(ctx, list, func(e pushclient.BrowseEvent) {
			select {
			case b.events <- e:
			case <-ctx.Done():
			}
		})
	}()
	return b, nil
}

func (b *browser) close() {
	b.cancel()
	b.client.Close()
}
