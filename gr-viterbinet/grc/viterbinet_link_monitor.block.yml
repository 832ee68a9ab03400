id: viterbinet_link_monitor
label: ViterbiNet Link Monitor
category: '[ViterbiNet]'
flags: [python, need_qt_gui]

parameters:
-   id: baud
    label: Symbol Rate
    dtype: real
    default: '0'
    hide: ${ 'none' if baud else 'part' }
-   id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    hide: part

inputs:
-   domain: message
    id: link_status
    optional: false

asserts:
- ${ baud >= 0 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.link_monitor(baud=${baud})
        ${gui_hint() % ('self.%s.widget' % id)}
    callbacks:
    - set_baud(${baud})

documentation: >-
    Shows how a link is doing and, in plain words, why: frames delivered and lost, lock, SNR,
    level, carrier and clock offset, the learned likelihood over the received samples, and the
    last minute's symbol errors and corrected bytes.


    link_status: connect the status port of a ViterbiNet Radio Receiver, Receiver or Meta Trainer.


    Symbol Rate: shows the carrier offset in hertz. With 0 it is a percentage of the symbol rate.

file_format: 1
