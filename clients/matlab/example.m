function example(address, samples)
% Stream made-up spikes to a service, and print each estimate.
%
%   octave --path clients/matlab --eval "example('tcp://127.0.0.1:5610', 32)"
  rig = kinewave.Rig(address, struct('samples', samples, 'wires', 1, 'hz', 30000, 'dtype', 'int16'));
  closing = onCleanup(@() rig.close()); %#ok<NASGU>
  binNs = 16e6;
  i = (0:4)';
  waveform = zeros(5, samples);
  waveform(:, 10) = -60 - 10 * i;
  waveform(:, 17) = 30;
  for bin = 0:99
    rig.send(bin * binNs + i * 3e6, 1 + mod(bin * 7 + i .^ 2, 12), (bin + 1) * binNs, waveform);
    estimate = rig.latest(2);
    fprintf('%d%s\n', bin, sprintf(' %.17g', estimate.value));
  end
end
