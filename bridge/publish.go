package bridge

// publishAndUnlock ends every piece of work that may change a view. Subscribers
// are called from here, with the bridge still locked, so all see one order.
func (b *Bridge) publishAndUnlock() {
	b.settle()
	b.mu.Unlock()
}

// settle frees the views that nobody uses and publishes the net changes of
// the others. Until then a record may go and come back without anyone seeing.
func (b *Bridge) settle() {
	for len(b.idle)+len(b.changed) > 0 {
		for i := 0; i < len(b.idle); i++ {
			b.idle[i].closeIfUnused()
		}
		b.idle = nil
		changed := b.changed
		b.changed = nil
		for _, v := range changed {
			v.publish()
		}
	}
}

func (v *view) publish() {
	v.listed = false
	if v.closed {
		return
	}
	if v.key.kind == addressesView {
		v.seekAddresses()
	}
	if v.outlet != nil && v.outlet.voucher != nil {
		v.seekIfVouched()
	}
	if v.outlet == nil {
		return
	}
	if v.outlet.alias != nil {
		v.tendAliases()
	}
	update := v.newUpdate()
	update.Changes = v.outlet.pending.Take()
	v.takeStatement(update)
	if len(update.Changes)+len(update.Current) == 0 || len(v.outlet.subscribers) == 0 {
		return
	}
	v.bridge().stats.Changes += uint64(len(update.Changes))
	for _, s := range v.outlet.subscribers {
		s.deliver(update)
	}
}

// A publishingLock is the bridge's, for a timer that may change views.
type publishingLock Bridge

func (l *publishingLock) Lock()   { l.mu.Lock() }
func (l *publishingLock) Unlock() { (*Bridge)(l).publishAndUnlock() }
